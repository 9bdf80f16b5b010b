//! The configuration of a proxy that is started without a file.

use super::{Address, AdminConfig, Config, ConfigError, Place, PoolConfig, ServerConfig};

impl Config {
    /// One pool, called `main`, with default settings. Each server is `ADDRESS` or `ADDRESS=WEIGHT`.
    pub(crate) fn from_flags(listen: &str, servers: &[String]) -> Result<Self, ConfigError> {
        let listen_at = Place("--listen".into());
        let listen = listen.parse().map_err(|cause| ConfigError::new(&listen_at, cause))?;
        let invalid = |cause: String| ConfigError::new("--server", cause);
        let servers =
            servers.iter().map(|text| server(text)).collect::<Result<_, _>>().map_err(invalid)?;
        let pool = PoolConfig::new("main", listen, listen_at).with_servers(servers);
        Ok(Self::new(vec![pool.map_err(|error| invalid(error.to_string()))?]))
    }

    /// Adds the admin port that `--admin` asks for.
    pub(crate) fn with_admin(mut self, listen: Address) -> Result<Self, ConfigError> {
        self.admin =
            Some(AdminConfig { listen, listen_at: Place("--admin".into()), hot_keys: false });
        self.check_listeners().map(|()| self)
    }
}

fn server(text: &str) -> Result<ServerConfig, String> {
    let (written, weight) = text.rsplit_once('=').unwrap_or((text, "1"));
    let address = written.parse()?;
    let weight = weight
        .trim()
        .parse()
        .map_err(|_| format!("the weight of {address} must be a number, as in {address}=2"))?;
    Ok(ServerConfig::unnamed(written, address, weight))
}
