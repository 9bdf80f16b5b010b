//! Reads certificates and keys from PEM files. No error quotes a file's contents.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use webpki::{EndEntityCert, KeyUsage};

use super::verifiers::provider;
use crate::config::{self, ConfigError};

pub(super) type Result<T, E = ConfigError> = std::result::Result<T, E>;

/// webpki reveals when a certificate expires only in the error for an expired one. So it is asked to verify the
/// certificate at the latest time there is.
pub(super) fn not_after(certificate: &CertificateDer<'_>) -> Option<SystemTime> {
    let (parsed, usage) = (EndEntityCert::try_from(certificate).ok()?, KeyUsage::server_auth());
    let end_of_time = UnixTime::since_unix_epoch(Duration::MAX);
    match parsed.verify_for_usage(&[], &[], &[], end_of_time, usage, None, None) {
        Err(webpki::Error::CertExpired { not_after, .. }) => {
            UNIX_EPOCH.checked_add(Duration::from_secs(not_after.as_secs()))
        }
        _ => None,
    }
}

pub(super) fn identity(cert: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>> {
    let chain = chain(cert)?;
    let bad_key = |advice: &str| ConfigError::new(key.display(), advice);
    let der = PrivateKeyDer::from_pem_slice(&read(key)?)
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

pub(super) fn roots(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in chain(path)? {
        roots.add(certificate).map_err(|error| unusable(path, &error))?;
    }
    Ok(roots)
}

pub(super) fn chain(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| {
        ConfigError::new(path.display(), "expected one or more whole PEM certificates")
    })
}

fn unusable(path: &Path, error: &rustls::Error) -> ConfigError {
    ConfigError::new(path.display(), format_args!("expected X.509 version 3 ({error})"))
}

/// A PEM file, however an editor saved it.
fn read(path: &Path) -> Result<Vec<u8>> {
    let bytes = config::read(path)?;
    let text = config::from_utf16(&bytes).unwrap_or_else(|| String::from_utf8_lossy(&bytes).into());
    Ok(text.replace('\u{FEFF}', "").into_bytes())
}
