//! The settings of a whole process, from a file or from flags, and which of them a reload can change.

use std::{
    mem, net::SocketAddr, num::NonZero, ops::RangeInclusive, path::Path, rc::Rc, thread,
    time::Duration,
};

use super::{
    Address, AdminConfig, ConfigError, PoolConfig, RouteTable, ServerConfig, SettingsHash,
    cross_pool,
    error::Result,
    file::{Document, Value, admin, schema, top},
    location::Location,
    pasted, plain_table,
    routes::RouteResolver,
    text, warnings,
};

pub(crate) const THREADS: RangeInclusive<usize> = 1..=256;

/// Everything that a configuration file says, validated, with defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub(crate) threads: usize,
    /// How long a worker goes on polling before it sleeps.
    pub(crate) busy_poll: Duration,
    /// Bytes of requests and replies that the whole process may hold.
    pub(crate) buffer_budget: usize,
    pub(crate) max_clients: usize,
    /// How long to go on serving after SIGTERM, before draining.
    pub(crate) shutdown_grace: Duration,
    pub(crate) reuse_port: bool,
    /// Empty means the system's.
    pub(crate) name_servers: Vec<SocketAddr>,
    pub(crate) admin: Option<AdminConfig>,
    pub(crate) pools: Vec<PoolConfig>,
    /// From `--zone` or its variable. It beats the file's zone, at every reload too.
    pub(crate) fixed_zone: Option<String>,
    pub(crate) hash: SettingsHash,
}

impl Config {
    /// Reads and validates the TOML file at `path`, and any password that it refers to. No server is contacted
    /// and no name is resolved.
    ///
    /// # Errors
    ///
    /// If the file cannot be read or is not a valid configuration.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::parse(&text::read(path.as_ref())?, path.as_ref())
    }

    /// Validates the contents of a TOML file. Errors name `origin`, and relative paths start from its folder.
    ///
    /// ```
    /// let toml = "[pools.main]\nlisten = '127.0.0.1:11211'\nservres = ['cache.example']";
    /// let error = mcring::Config::parse(toml.as_bytes(), "pool.toml".as_ref()).unwrap_err();
    /// assert_eq!(error.to_string(), r#"pool.toml:3: unknown key "servres"; did you mean "servers"?"#);
    /// ```
    ///
    /// # Errors
    ///
    /// If `bytes` is not a valid configuration.
    pub fn parse(bytes: &[u8], origin: &Path) -> Result<Self, ConfigError> {
        pasted::read(&text::decode(bytes, origin)?, origin, |text| from_toml(text, origin))
    }

    /// What is valid but probably not meant, one line each.
    pub fn warnings(&self) -> Vec<String> {
        warnings::all(self.busy_poll, self.shutdown_grace, self.admin.as_ref(), &self.pools)
    }

    /// One pool, called `main`, with default settings. Each server is `ADDRESS` or `ADDRESS=WEIGHT`.
    pub(crate) fn from_flags(listen: &str, servers: &[String]) -> Result<Self> {
        let listen_at = Location("--listen".into());
        let listen = listen.parse().map_err(|cause| ConfigError::new(&listen_at, cause))?;
        let invalid = |cause: String| ConfigError::new("--server", cause);
        let servers = servers
            .iter()
            .map(|text| ServerConfig::from_flag(text))
            .collect::<Result<_, _>>()
            .map_err(invalid)?;
        let pool = PoolConfig::new("main", Some(listen), listen_at).with_servers(servers);
        Ok(Self::new(vec![pool.map_err(|error| invalid(error.to_string()))?]))
    }

    /// Adds the admin port that `--admin` asks for.
    pub(crate) fn with_admin(mut self, listen: Address) -> Result<Self> {
        self.admin = Some(AdminConfig::new(listen, Location("--admin".into())));
        self.check_listeners().map(|()| self)
    }

    /// Puts this process in `zone`, if there is one, whatever the file says.
    pub(crate) fn with_fixed_zone(mut self, zone: Option<String>) -> Self {
        if let Some(zone) = &zone {
            self.set_zone(zone);
        }
        Self { fixed_zone: zone, ..self }
    }

    /// Takes the running value of each setting that cannot change while running. Returns those that differed.
    pub(crate) fn keep_until_restart(&mut self, running: &Self) -> Vec<&'static str> {
        fn keep<T: Clone + PartialEq>(new: &mut T, running: &T) -> bool {
            mem::replace(new, running.clone()) != *running
        }
        let admin_differs = match (&mut self.admin, &running.admin) {
            (Some(new), Some(running)) => keep(&mut new.listen, &running.listen),
            // A port that stays open after its table has gone shows no more keys.
            (new, running) => {
                let port =
                    |it: &AdminConfig| AdminConfig::new(it.listen.clone(), Location::default());
                keep(new, &running.as_ref().map(port))
            }
        };
        let differs = [
            ("threads", keep(&mut self.threads, &running.threads)),
            ("buffer_budget", keep(&mut self.buffer_budget, &running.buffer_budget)),
            ("reuse_port", keep(&mut self.reuse_port, &running.reuse_port)),
            ("dns", keep(&mut self.name_servers, &running.name_servers)),
            ("admin.listen", admin_differs),
        ];
        // A default can differ too, as that of `threads` does with the CPUs, but nobody has asked for that change.
        let is_edited = |&(setting, differs): &(&str, bool)| {
            differs && !self.hash.agrees(setting, &running.hash)
        };
        let kept: Vec<_> =
            differs.into_iter().filter(is_edited).map(|(setting, _)| setting).collect();
        kept.iter().for_each(|setting| self.hash.copy(setting, &running.hash));
        kept
    }

    /// Says where this process runs.
    pub(crate) fn set_zone(&mut self, zone: &str) {
        self.pools.iter_mut().for_each(|pool| pool.zone = Some(zone.to_owned()));
    }

    /// The default settings around `pools`.
    pub(super) fn new(mut pools: Vec<PoolConfig>) -> Self {
        cross_pool::mark_shared_servers(&mut pools);
        Self {
            threads: thread::available_parallelism().map_or(1, NonZero::get).min(4),
            busy_poll: Duration::ZERO,
            buffer_budget: top::least_budget(&pools).max(96 << 20),
            max_clients: 20_000,
            shutdown_grace: Duration::ZERO,
            reuse_port: false,
            name_servers: Vec::new(),
            admin: None,
            pools,
            fixed_zone: None,
            hash: SettingsHash::default(),
        }
    }

    /// Where the listener of `pool` sends each key.
    pub(crate) fn route_table(&self, pool: &PoolConfig) -> RouteTable {
        // This cannot fail, because the same table was built when the file was checked.
        let table = RouteResolver::new(&self.pools).table_of(pool);
        table.map_or_else(|_| plain_table(&pool.name), Rc::unwrap_or_clone)
    }

    /// The smallest `buffer_budget` that its pools can work with.
    pub(crate) fn least_budget(&self) -> usize {
        top::least_budget(&self.pools)
    }

    pub(super) fn check_listeners(&self) -> Result<()> {
        cross_pool::check_listeners(&self.pools, self.admin.as_ref())
    }
}

fn from_toml(text: &str, origin: &Path) -> Result<Config> {
    let document = Document::parse(text, origin)?;
    let table = Value::root(&document).table(schema::TOP)?;
    let mut config = Config::new(top::pools(&table, origin)?);
    if let Some(zone) = table.optional("zone", Value::zone)? {
        config.set_zone(&zone);
    }
    table.set("threads", &mut config.threads, |value| value.whole(THREADS))?;
    table.set("busy_poll", &mut config.busy_poll, top::busy_poll)?;
    table.set("buffer_budget", &mut config.buffer_budget, |value| {
        top::buffer_budget(value, &config.pools)
    })?;
    table.set("max_clients", &mut config.max_clients, |value| value.whole(1..=1_000_000))?;
    table.set("shutdown_grace", &mut config.shutdown_grace, |value| {
        value.duration(Duration::ZERO)
    })?;
    table.set("reuse_port", &mut config.reuse_port, Value::boolean)?;
    table.set("dns", &mut config.name_servers, top::name_servers)?;
    config.admin = table.optional("admin", admin::parse)?;
    config.hash = SettingsHash::of(&document.root);
    config.check_listeners()?;
    Ok(config)
}
