//! TLS settings made from PEM files, and made again when the files change.
//!
//! Only a complete and consistent set of files replaces the one in use. No error quotes a file's contents.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    client::{Resumption, WebPkiServerVerifier},
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::{NoServerSessionStorage, WebPkiClientVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
};
use webpki::{EndEntityCert, KeyUsage};
use xxhash_rust::xxh3::xxh3_64;

use super::verifiers::{Anyone, Private, provider};
use crate::config::{self, ConfigError, ListenerTls, PoolConfig, ServerTls};

type Result<T, E = ConfigError> = std::result::Result<T, E>;

/// One of a pool's two TLS tables.
pub trait Side: Clone + Send + Sync + 'static {
    const TABLE: &str;
    type Config: Send + Sync;

    fn of(pool: &PoolConfig) -> Option<&Self>;
    /// Each with the name of its setting.
    fn files(&self) -> Vec<(&'static str, &PathBuf)>;
    fn build(&self) -> Result<Self::Config>;
}

pub struct Certificates<S: Side> {
    settings: S,
    state: Mutex<State<S::Config>>,
}

/// When the certificates that were loaded from one file stop working.
#[derive(Clone, Copy)]
pub struct CertificateExpiry {
    /// The table and the setting that name the file.
    pub table: &'static str,
    pub file: &'static str,
    pub time: SystemTime,
}

struct State<C> {
    current: Arc<C>,
    expiries: Vec<CertificateExpiry>,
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
        let state = State {
            current: Arc::new(built),
            expiries: expiries(&settings),
            judged: seen.clone(),
            seen,
        };
        Ok(Some(Arc::new(Self { settings, state: state.into() })))
    }

    pub fn settings(&self) -> &S {
        &self.settings
    }

    /// What a new connection is to use.
    pub fn current(&self) -> Arc<S::Config> {
        self.state().current.clone()
    }

    pub fn expiries(&self) -> Vec<CertificateExpiry> {
        self.state().expiries.clone()
    }

    /// Takes over what a later load of the same settings found.
    pub fn renew(&self, later: &Self) {
        let State { current, expiries, seen, judged } = &*later.state();
        *self.state() = State {
            current: current.clone(),
            expiries: expiries.clone(),
            seen: seen.clone(),
            judged: judged.clone(),
        };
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
        Some(self.settings.build().map(|built| {
            let (expiries, mut state) = (expiries(&self.settings), self.state());
            (state.current, state.expiries) = (Arc::new(built), expiries);
        }))
    }

    fn state(&self) -> MutexGuard<'_, State<S::Config>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn fingerprint(settings: &impl Side) -> Fingerprint {
    settings.files().into_iter().map(|(_, path)| Some(xxh3_64(&config::read(path).ok()?))).collect()
}

/// A chain fails with its first certificate to expire. A list of authorities is of use until its last does, and often
/// keeps one that has been replaced.
fn expiries<S: Side>(settings: &S) -> Vec<CertificateExpiry> {
    let expiry = |(file, path): (&'static str, &PathBuf)| {
        let times = chain(path).ok()?.into_iter().filter_map(|it| not_after(&it));
        let time = if file == "cert" { times.min() } else { times.max() }?;
        Some(CertificateExpiry { table: S::TABLE, file, time })
    };
    settings.files().into_iter().filter(|&(file, _)| file != "key").filter_map(expiry).collect()
}

/// webpki gives a certificate's last moment only in its complaint, so it is asked about the end of time.
fn not_after(certificate: &CertificateDer<'_>) -> Option<SystemTime> {
    let (parsed, usage) = (EndEntityCert::try_from(certificate).ok()?, KeyUsage::server_auth());
    let end_of_time = UnixTime::since_unix_epoch(Duration::MAX);
    match parsed.verify_for_usage(&[], &[], &[], end_of_time, usage, None, None) {
        Err(webpki::Error::CertExpired { not_after, .. }) => {
            UNIX_EPOCH.checked_add(Duration::from_secs(not_after.as_secs()))
        }
        _ => None,
    }
}

// Neither side resumes sessions: connections are long-lived, and each then has its certificate checked.
impl Side for ListenerTls {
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

impl Side for ServerTls {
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
