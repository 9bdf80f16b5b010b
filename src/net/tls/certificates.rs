//! The TLS settings in use, which are made again when their files change.
//!
//! Only a complete and consistent set of files replaces the one in use.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::SystemTime,
};

use xxhash_rust::xxh3::xxh3_64;

use super::{
    pem::{Result, chain, not_after},
    side::TlsSide,
};
use crate::config::{self, ConfigError, PoolConfig};

pub struct Certificates<S: TlsSide> {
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

impl<S: TlsSide> Certificates<S> {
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

fn fingerprint(settings: &impl TlsSide) -> Fingerprint {
    settings.files().into_iter().map(|(_, path)| Some(xxh3_64(&config::read(path).ok()?))).collect()
}

/// A chain stops working when the first of its certificates expires. A list of authorities often keeps one that has
/// been replaced, so it works until the last of them expires.
fn expiries<S: TlsSide>(settings: &S) -> Vec<CertificateExpiry> {
    let expiry = |(file, path): (&'static str, &PathBuf)| {
        let times = chain(path).ok()?.into_iter().filter_map(|it| not_after(&it));
        let time = if file == "cert" { times.min() } else { times.max() }?;
        Some(CertificateExpiry { table: S::TABLE, file, time })
    };
    settings.files().into_iter().filter(|&(file, _)| file != "key").filter_map(expiry).collect()
}
