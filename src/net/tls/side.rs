//! Builds rustls's settings for each side of the proxy: towards its clients, and towards its servers.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    client::{Resumption, WebPkiServerVerifier},
    server::{NoServerSessionStorage, WebPkiClientVerifier},
};

use super::{
    pem::{Result, chain, identity, roots},
    verifiers::{NoVerification, PrivateCaVerifier, provider},
};
use crate::config::{ConfigError, ListenerTls, PoolConfig, ServerTls};

/// One of a pool's two TLS tables.
pub trait TlsSide: Clone + Send + Sync + 'static {
    const TABLE: &str;
    type Config: Send + Sync;

    fn of(pool: &PoolConfig) -> Option<&Self>;
    /// Each with the name of its setting.
    fn files(&self) -> Vec<(&'static str, &PathBuf)>;
    fn build(&self) -> Result<Self::Config>;
}

// Neither side resumes sessions: connections are long-lived, and each then has its certificate checked.
impl TlsSide for ListenerTls {
    const TABLE: &str = "tls";
    type Config = ServerConfig;

    fn of(pool: &PoolConfig) -> Option<&Self> {
        pool.tls.as_ref()
    }

    fn files(&self) -> Vec<(&'static str, &PathBuf)> {
        let client_ca = self.client_ca.iter().map(|path| ("client_ca", path));
        [("cert", &self.cert), ("key", &self.key)].into_iter().chain(client_ca).collect()
    }

    fn build(&self) -> Result<ServerConfig> {
        let provider = Arc::new(provider());
        let verifier = match &self.client_ca {
            Some(path) => {
                WebPkiClientVerifier::builder_with_provider(roots(path)?.into(), provider.clone())
                    .build()
                    .map_err(|error| ConfigError::new(path.display(), error))?
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| ConfigError::new("TLS", error))?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(identity(&self.cert, &self.key)?);
        (config.session_storage, config.send_tls13_tickets) =
            (Arc::new(NoServerSessionStorage {}), 0);
        Ok(config)
    }
}

impl TlsSide for ServerTls {
    const TABLE: &str = "server_tls";
    type Config = ClientConfig;

    fn of(pool: &PoolConfig) -> Option<&Self> {
        pool.server_tls.as_ref()
    }

    fn files(&self) -> Vec<(&'static str, &PathBuf)> {
        let identity = self.identity.iter().flat_map(|(cert, key)| [("cert", cert), ("key", key)]);
        identity.chain(self.ca.iter().map(|path| ("ca", path))).collect()
    }

    fn build(&self) -> Result<ClientConfig> {
        let builder = ClientConfig::builder_with_provider(provider().into())
            .with_safe_default_protocol_versions()
            .map_err(|error| ConfigError::new("TLS", error))?;
        let builder = match (self.verify, &self.ca) {
            (false, _) => {
                builder.dangerous().with_custom_certificate_verifier(Arc::new(NoVerification))
            }
            (true, Some(path)) => {
                builder.dangerous().with_custom_certificate_verifier(private_ca_verifier(path)?)
            }
            (true, None) => builder.with_root_certificates(system_roots()?),
        };
        let mut config = match &self.identity {
            Some((cert, key)) => builder.with_client_cert_resolver(identity(cert, key)?),
            None => builder.with_no_client_auth(),
        };
        config.resumption = Resumption::disabled();
        Ok(config)
    }
}

fn private_ca_verifier(ca: &Path) -> Result<Arc<PrivateCaVerifier>> {
    let usual = WebPkiServerVerifier::builder_with_provider(roots(ca)?.into(), provider().into())
        .build()
        .map_err(|error| ConfigError::new(ca.display(), error))?;
    Ok(Arc::new(PrivateCaVerifier { usual, listed: chain(ca)? }))
}

fn system_roots() -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    match roots.is_empty() {
        true => Err(ConfigError::new("ca", "this system has no root certificates; name a file")),
        false => Ok(roots),
    }
}
