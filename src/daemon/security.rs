//! A pool's certificates and passwords, loaded, and the watch on the certificates' files.

use std::{sync::Arc, time::Duration};

use tokio::{task::spawn_blocking, time::sleep};
use tracing::{error, info};

use crate::{
    config::{ConfigError, Credentials, PoolConfig},
    net::{Certificates, Dialer, TlsSide},
    pool::Pool,
    protocol::login::Login,
    proxy::Requirements,
};

const POLL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Security {
    pub requirements: Requirements,
    pub dialer: Arc<Dialer>,
}

impl Security {
    /// Reads the certificates and keys that `pool` names. It blocks.
    pub fn load(pool: &PoolConfig) -> Result<Self, ConfigError> {
        let login =
            |auth: &Credentials| Login::new(auth.username.as_bytes(), auth.password.expose());
        let requirements =
            Requirements { tls: Certificates::load(pool)?, login: pool.auth.as_ref().map(login) };
        let dialer = Dialer { tls: Certificates::load(pool)?, auth: pool.server_auth.clone() };
        Ok(Self { requirements, dialer: Arc::new(dialer) })
    }

    /// Goes on with a dialer that has the same settings, so that its connections stay. It gets the
    /// certificates that were just read.
    pub fn keep_dialer(&mut self, running: Arc<Dialer>) {
        if let (Some(running), Some(fresh)) = (&running.tls, &self.dialer.tls) {
            running.renew(fresh);
        }
        self.dialer = running;
    }

    /// Picks up rotated certificates for as long as this is polled.
    pub async fn rotate(self, pool: Arc<Pool>) {
        pool.report().certificates.clear();
        tokio::join!(rotate(self.requirements.tls, &pool), rotate(self.dialer.tls.clone(), &pool));
    }
}

async fn rotate<S: TlsSide>(certificates: Option<Arc<Certificates<S>>>, pool: &Pool) {
    let Some(certificates) = certificates else { return };
    loop {
        {
            let shown = &mut pool.report().certificates;
            shown.retain(|expiry| expiry.table != S::TABLE);
            shown.extend(certificates.expiries());
            shown.sort_by_key(|expiry| expiry.table);
        }
        sleep(POLL).await;
        let (certificates, pool) = (certificates.clone(), pool.name());
        // A network mount can hang, and probes must not.
        match spawn_blocking(move || certificates.refresh()).await {
            Ok(Some(Ok(()))) => info!(pool, table = S::TABLE, "certificates reloaded"),
            Ok(Some(Err(cause))) => {
                error!(pool, table = S::TABLE, "certificates refused, so the last stay: {cause}");
            }
            Ok(None) | Err(_) => {}
        }
    }
}
