//! Ends a handover: when its period is over, sweeps the keys that are still with their old owners.
//!
//! A former layout is dropped only when its servers hold no key that they have lost. Such a copy would
//! come back as an old value when its server next stands in.

use std::{rc::Rc, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout_at};
use tracing::{info, warn};
use xxhash_rust::xxh3::xxh3_64;

use super::{Cluster, Server, lease::Lease, listing::Obstacle, topology::Former};

/// Each former layout costs a look-up on every request. Past this many, the oldest is hurried along.
const MAX_FORMERS: usize = 8;
const RETRY: Duration = Duration::from_secs(1);

const UNSWEEPABLE: &str = "server cannot be swept, as it lacks lru_crawler metadump; \
    the keys that it has lost stay on it until they expire";

impl Cluster {
    pub(super) async fn finish_handovers(self: Rc<Self>) {
        let (mut changes, mut awaited) = (self.pool.subscribe(), None);
        loop {
            let (oldest, count) = {
                let topology = changes.borrow_and_update();
                (topology.formers.last().cloned(), topology.formers.len())
            };
            match oldest {
                Some(former) if count > MAX_FORMERS => self.finish(former).await,
                Some(former) if Instant::now() < former.until => {
                    drop(timeout_at(former.until, changes.changed()).await)
                }
                Some(former) => match self.absent_newcomer(&former) {
                    None => self.finish(former).await,
                    Some(server) => {
                        if awaited.replace(server.id) != Some(server.id) {
                            let (pool, server) = (self.name(), self.label(&server));
                            info!(pool, server, "sweep is waiting for a new server that is down");
                        }
                        drop(changes.changed().await);
                    }
                },
                None => drop(changes.changed().await),
            }
        }
    }

    /// Its keys have nowhere to go, so a sweep could only delete them.
    fn absent_newcomer(&self, former: &Former) -> Option<Arc<Server>> {
        let topology = self.pool.topology();
        let mut servers = topology.layout.servers.iter();
        servers.find(|server| !topology.is_up(server) && !former.layout.has(server.id)).cloned()
    }

    fn unchecked_newcomer(&self, former: &Former) -> bool {
        let (topology, identities) = (self.pool.topology(), self.pool.identities());
        let mut unchecked =
            topology.layout.servers.iter().filter(|server| !identities.is_checked(server.id));
        unchecked.any(|server| topology.is_up(server) && !former.layout.has(server.id))
    }

    /// What a sweep moves depends on every later edit, so it is known to other proxies by them all.
    fn sweep_fingerprint(&self) -> u64 {
        let topology = self.pool.topology();
        let edits = topology.formers.iter().flat_map(|former| former.fingerprint.to_le_bytes());
        xxh3_64(&edits.collect::<Vec<_>>())
    }

    pub(super) fn sweep_due(&self) -> bool {
        self.pool.topology().formers.last().is_some_and(|former| former.until <= Instant::now())
    }

    async fn finish(self: &Rc<Self>, former: Former) {
        // Whatever was routed by this layout lands first, or the listing could miss it.
        while let Some(era) = self.unfinished_era() {
            era.closed().await;
        }
        // A newcomer that is an old owner at another address must not be swept into itself.
        while self.unchecked_newcomer(&former) {
            sleep(RETRY / 50).await;
        }
        drop(self.gate.write().await);
        let (began, moved_before) = (Instant::now(), self.pool.report().sweep.moved);
        let mut unswept = former.layout.servers.to_vec();
        if !self.config().shared_servers {
            let fingerprint = self.sweep_fingerprint();
            match Lease::take(self, fingerprint, former.since).await {
                None => unswept.clear(),
                Some(lease) => {
                    unswept = tokio::select! {
                        biased;
                        unswept = self.sweep(&former) => unswept,
                        never = lease.renew() => match never {},
                    };
                    lease.end(unswept.is_empty() && self.sweep_fingerprint() == fingerprint).await;
                }
            }
        }
        let _closed = self.gate.write().await;
        self.retire(&unswept, |topology| drop(topology.formers.pop()));
        let mut report = self.pool.report();
        let moved = report.sweep.moved - moved_before;
        report.sweep.running = false;
        report.history.record(format!("handover finished, {moved} keys swept"));
        info!(
            pool = self.name(),
            keys_moved = moved,
            seconds = began.elapsed().as_secs(),
            "handover finished"
        );
    }

    /// Returns the servers that it had to leave as they are.
    async fn sweep(self: &Rc<Self>, former: &Former) -> Vec<Arc<Server>> {
        let mut pending = former.layout.servers.to_vec();
        let mut unswept = Vec::new();
        let mut warned = false;
        loop {
            let mut again = Vec::new();
            for (position, server) in pending.iter().enumerate() {
                {
                    let progress = &mut self.pool.report().sweep;
                    (progress.running, progress.servers) = (true, former.layout.servers.len());
                    progress.servers_done =
                        progress.servers - (pending.len() - position) - again.len();
                }
                let Err(obstacle) = self.sweep_server(server).await else { continue };
                let topology = self.pool.topology();
                match obstacle {
                    Obstacle::Unsupported => {
                        self.warn_once(server, UNSWEEPABLE);
                        unswept.push(server.clone());
                    }
                    _ if !topology.is_up(server) && !topology.layout.has(server.id) => {
                        // A later layout may keep it known, and an edit may then bring it back.
                        self.pool.against(server).owe_flush(server.id);
                        unswept.push(server.clone())
                    }
                    _ if topology.formers.len() > MAX_FORMERS => {
                        warn!(
                            pool = self.name(),
                            server = self.label(server),
                            "too many edits await a sweep, so this server will be flushed instead"
                        );
                        self.pool.against(server).owe_flush(server.id);
                    }
                    Obstacle::Busy | Obstacle::Failed => again.push(server.clone()),
                }
            }
            let Some(first) = again.first() else { return unswept };
            if !std::mem::replace(&mut warned, true) {
                info!(
                    pool = self.name(),
                    server = self.label(first),
                    "sweep is waiting for a server that is busy or down"
                );
            }
            pending = again;
            sleep(RETRY).await;
        }
    }
}
