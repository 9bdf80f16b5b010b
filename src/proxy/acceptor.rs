//! Takes a pool's new clients and hands them to the workers.

use std::{
    io::Write,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::Workers;
use crate::{
    cluster::Pool,
    net::{Listener, Stream},
    telemetry::Throttle,
};

/// The listener stays readable while descriptors are short, so trying again at once would spin.
const PAUSE: Duration = Duration::from_millis(50);

impl Workers {
    /// Runs until `stop`, and then takes the clients that are already waiting.
    pub async fn accept(&self, listener: &Listener, pool: &Arc<Pool>, stop: &CancellationToken) {
        let mut trouble = Throttle::default();
        while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
            match accepted {
                Ok(stream) => self.admit(stream, pool, &mut trouble),
                Err(error) => {
                    if let Some(times) = trouble.admit(Instant::now()) {
                        warn!(pool = pool.topology().config.name, %error, times, "cannot accept a client");
                    }
                    stop.run_until_cancelled(tokio::time::sleep(PAUSE)).await;
                }
            }
        }
        for stream in std::iter::from_fn(|| listener.accept_waiting()).take(self.max_clients()) {
            self.admit(stream, pool, &mut trouble);
        }
    }

    fn admit(&self, mut stream: Stream, pool: &Arc<Pool>, trouble: &mut Throttle) {
        let limit = self.max_clients();
        if self.clients() < limit {
            return self.adopt(stream, pool);
        }
        // It is being closed whether or not it hears why.
        let _ = stream.write(b"ERROR Too many open connections\r\n");
        pool.stats.control().clients_refused.add(1);
        if let Some(times) = trouble.admit(Instant::now()) {
            warn!(
                pool = pool.topology().config.name,
                limit, times, "client refused: raise max_clients or the limit on open files"
            );
        }
    }
}
