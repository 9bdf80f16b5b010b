//! TLS settings made from PEM files, and made again when the files change.
//!
//! Only a complete and consistent set of files replaces the one in use. No error quotes a file's contents.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    client::{Resumption, WebPkiServerVerifier},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{NoServerSessionStorage, WebPkiClientVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
};
use xxhash_rust::xxh3::xxh3_64;

use super::verifiers::{Anyone, Private, provider};
use crate::config::{self, ConfigError, ListenerTls, PoolConfig, ServerTls};

type Result<T, E = ConfigError> = std::result::Result<T, E>;

/// One of a pool's two TLS tables.
pub trait Side: Clone + Send + Sync + 'static {
    const TABLE: &str;
    type Config: Send + Sync;

    fn of(pool: &PoolConfig) -> Option<&Self>;
    fn files(&self) -> Vec<&PathBuf>;
    fn build(&self) -> Result<Self::Config>;
}

pub struct Certificates<S: Side> {
    settings: S,
    state: Mutex<State<S::Config>>,
}

struct State<C> {
    current: Arc<C>,
    /// The files at the last look.
    seen: Fingerprint,
    /// The files that were last loaded or refused.
    judged: Fingerprint,
}

/// A hash of each file that can be read.
type Fingerprint = Vec<Option<u64>>;

impl<S: Side> Certificates<S> {
    /// Reads the files, if the pool has this table.
    pub fn load(pool: &PoolConfig) -> Result<Option<Arc<Self>>> {
        let Some(settings) = S::of(pool).cloned() else { return Ok(None) };
        let seen = fingerprint(&settings);
        let built = settings.build().map_err(|error| {
            ConfigError::new(format_args!("{} of pool {:?}", S::TABLE, pool.name), error)
        })?;
        let state = State { current: Arc::new(built), judged: seen.clone(), seen };
        Ok(Some(Arc::new(Self { settings, state: state.into() })))
    }

    pub fn settings(&self) -> &S {
        &self.settings
    }

    /// What a new connection is to use.
    pub fn current(&self) -> Arc<S::Config> {
        self.state().current.clone()
    }

    /// Takes over what a later load of the same settings found.
    pub fn renew(&self, later: &Self) {
        let State { current, seen, judged } = &*later.state();
        *self.state() =
            State { current: current.clone(), seen: seen.clone(), judged: judged.clone() };
    }

    /// Loads the files if they have changed and then read the same twice, so that a rotation in
    /// progress is not taken for the result. It blocks.
    pub fn refresh(&self) -> Option<Result<()>> {
        let now = fingerprint(&self.settings);
        {
            let mut state = self.state();
            if std::mem::replace(&mut state.seen, now.clone()) != now || state.judged == now {
                return None;
            }
            state.judged = now;
        }
        Some(self.settings.build().map(|built| self.state().current = Arc::new(built)))
    }

    fn state(&self) -> MutexGuard<'_, State<S::Config>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn fingerprint(settings: &impl Side) -> Fingerprint {
    settings.files().into_iter().map(|path| Some(xxh3_64(&config::read(path).ok()?))).collect()
}

// Neither side resumes sessions: connections are long-lived, and each then has its certificate checked.
impl Side for ListenerTls {
    const TABLE: &str = "tls";
    type Config = ServerConfig;

    fn of(pool: &PoolConfig) -> Option<&Self> {
        pool.tls.as_ref()
    }

    fn files(&self) -> Vec<&PathBuf> {
        [&self.cert, &self.key].into_iter().chain(&self.client_ca).collect()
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

impl Side for ServerTls {
    const TABLE: &str = "server_tls";
    type Config = ClientConfig;

    fn of(pool: &PoolConfig) -> Option<&Self> {
        pool.server_tls.as_ref()
    }

    fn files(&self) -> Vec<&PathBuf> {
        self.identity.iter().flat_map(|(cert, key)| [cert, key]).chain(&self.ca).collect()
    }

    fn build(&self) -> Result<ClientConfig> {
        let builder = ClientConfig::builder_with_provider(provider().into())
            .with_safe_default_protocol_versions()
            .map_err(|error| ConfigError::new("TLS", error))?;
        let builder = match (self.verify, &self.ca) {
            (false, _) => builder.dangerous().with_custom_certificate_verifier(Arc::new(Anyone)),
            (true, Some(path)) => {
                builder.dangerous().with_custom_certificate_verifier(private(path)?)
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

fn identity(cert: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>> {
    let chain = chain(cert)?;
    let bad_key = |advice: &str| ConfigError::new(key.display(), advice);
    let der = PrivateKeyDer::from_pem_slice(&pem(key)?)
        .map_err(|_| bad_key("expected a PEM private key with no passphrase"))?;
    let signer = provider().key_provider.load_private_key(der).map_err(|_| {
        bad_key("this key cannot be used; give RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519")
    })?;
    let certified = CertifiedKey::new(chain, signer);
    match certified.keys_match() {
        Ok(()) => Ok(Arc::new(certified.into())),
        Err(rustls::Error::InconsistentKeys(_)) => {
            Err(bad_key(&format!("this is not the key of the first certificate in {cert:?}")))
        }
        Err(error) => Err(unusable(cert, &error)),
    }
}

fn roots(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in chain(path)? {
        roots.add(certificate).map_err(|error| unusable(path, &error))?;
    }
    Ok(roots)
}

fn private(ca: &Path) -> Result<Arc<Private>> {
    let usual = WebPkiServerVerifier::builder_with_provider(roots(ca)?.into(), provider().into())
        .build()
        .map_err(|error| ConfigError::new(ca.display(), error))?;
    Ok(Arc::new(Private { usual, listed: chain(ca)? }))
}

fn system_roots() -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    match roots.is_empty() {
        true => Err(ConfigError::new("ca", "this system has no root certificates; name a file")),
        false => Ok(roots),
    }
}

fn chain(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem(path)?).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| {
        ConfigError::new(path.display(), "expected one or more whole PEM certificates")
    })
}

fn unusable(path: &Path, error: &rustls::Error) -> ConfigError {
    ConfigError::new(path.display(), format_args!("expected X.509 version 3 ({error})"))
}

/// A PEM file, however an editor saved it.
fn pem(path: &Path) -> Result<Vec<u8>> {
    let bytes = config::read(path)?;
    let text = config::from_utf16(&bytes).unwrap_or_else(|| String::from_utf8_lossy(&bytes).into());
    Ok(text.replace('\u{FEFF}', "").into_bytes())
}
