//! Ends a handover: when its period is over, sweeps the keys that are still with their old owners.
//!
//! A former layout is dropped only when its servers hold no key that they have lost. Such a copy would
//! come back as an old value when its server next stands in.

use std::{rc::Rc, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout_at},
};
use tracing::{info, warn};
use xxhash_rust::xxh3::xxh3_64;

use super::{Cluster, Server, lease::Lease, listing::Listing, topology::Former};
use crate::protocol::{Failure, KeyBuf, metadump::Line};

/// Each former layout costs a look-up on every request. Past this many, the oldest is hurried along.
const MAX_FORMERS: usize = 8;
/// Keys on their way at once, which bounds the sweep's memory.
const IN_FLIGHT: usize = 32;
/// A listing is repeated until it shows nothing to do, since it may miss items that change meanwhile.
const PASSES: usize = 3;
const RETRY: Duration = Duration::from_secs(1);
const PROGRESS_EVERY: Duration = Duration::from_secs(10);

const UNSWEEPABLE: &str = "server cannot be swept, as it lacks lru_crawler metadump or meta commands; \
    the keys that it has lost stay on it until they expire";

enum Obstacle {
    /// It cannot list its keys, or hand them over.
    Unsupported,
    /// The crawler is at work for somebody else.
    Busy,
    Failed,
}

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
                        self.pool.against(server).owe_flush(server.id, None);
                        unswept.push(server.clone())
                    }
                    _ if topology.formers.len() > MAX_FORMERS => {
                        warn!(
                            pool = self.name(),
                            server = self.label(server),
                            "too many edits await a sweep, so this server will be flushed instead"
                        );
                        self.pool.against(server).owe_flush(server.id, None);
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

    pub(super) fn warn_once(&self, server: &Server, warning: &str) {
        if self.warned.borrow_mut().insert(server.id) {
            warn!(pool = self.name(), server = self.label(server), "{warning}");
        }
    }

    async fn sweep_server(self: &Rc<Self>, server: &Arc<Server>) -> Result<(), Obstacle> {
        if server.lacks_meta() {
            return Err(Obstacle::Unsupported);
        }
        for _ in 0..PASSES {
            if !self.pool.topology().is_up(server) {
                return Err(Obstacle::Failed);
            }
            let mut moves = JoinSet::new();
            let listed = self.sweep_pass(server, &mut moves).await;
            // A move is never cancelled half way.
            let all_moved = moves.join_all().await.iter().all(Result::is_ok);
            match (listed?, all_moved) {
                (0, _) => break,
                (_, true) => {}
                (_, false) => return Err(Obstacle::Failed),
            }
        }
        Ok(())
    }

    /// Starts a move for each key that `server` has lost, and returns how many there were.
    async fn sweep_pass(
        self: &Rc<Self>,
        server: &Arc<Server>,
        moves: &mut JoinSet<Result<(), Failure>>,
    ) -> Result<u64, Obstacle> {
        let mut listing = Listing::open(self, server).await.map_err(|_| Obstacle::Failed)?;
        let (mut lost, mut next_move, mut next_report) =
            (0, Instant::now(), Instant::now() + PROGRESS_EVERY);
        loop {
            // Lines that are already buffered would otherwise keep clients' detours waiting.
            tokio::task::consume_budget().await;
            let key = match listing.next().await {
                Ok(Line::Key(key)) => key,
                Ok(Line::Unreachable) => continue,
                Ok(Line::End) => break,
                Ok(Line::Busy) => return Err(Obstacle::Busy),
                Ok(Line::Refused) => return Err(Obstacle::Unsupported),
                Err(_) => return Err(Obstacle::Failed),
            };
            self.pool.report().sweep.listed += 1;
            if !self.has_lost(server, &key) {
                continue;
            }
            lost += 1;
            if moves.len() >= IN_FLIGHT && !matches!(moves.join_next().await, Some(Ok(Ok(())))) {
                return Err(Obstacle::Failed);
            }
            moves.spawn_local(self.clone().sweep_key(server.clone(), key));
            // Timers are coarse, so a few milliseconds of the rate may be made up at once.
            let now = Instant::now();
            next_move = next_move.max(now - Duration::from_millis(10))
                + Duration::from_secs(1) / self.config().sweep_rate.max(1);
            if next_move > now {
                sleep_until(next_move).await;
            }
            if now >= next_report {
                next_report = now + PROGRESS_EVERY;
                self.log_progress(server, lost);
            }
        }
        if lost > 0 {
            self.log_progress(server, lost);
        }
        Ok(lost)
    }

    fn log_progress(&self, server: &Server, keys: u64) {
        let sweep = self.pool.report().sweep;
        let servers_done = format!("{}/{}", sweep.servers_done, sweep.servers);
        info!(
            pool = self.name(),
            server = self.label(server),
            keys,
            servers_done,
            "sweep progress"
        );
    }

    /// Whether `server` will have no claim to `key` once the oldest layout has gone.
    fn has_lost(&self, server: &Server, key: &KeyBuf) -> bool {
        let topology = self.pool.topology();
        let newer = topology.formers.iter().rev().skip(1).map(|former| &former.layout);
        let owns = newer.chain([&topology.layout]).any(|layout| {
            layout.owner(key.as_key()).is_some_and(|owner| self.is_same(owner, server))
        });
        !owns && !self.pool.journal().is_lent(server.id, key.as_key())
    }

    async fn sweep_key(self: Rc<Self>, server: Arc<Server>, key: KeyBuf) -> Result<(), Failure> {
        let _turn = self.turns.take(&key, true).await;
        let _pass = self.gate.read().await;
        let places = self.locate(key.as_key()).await;
        if !self.has_lost(&server, &key) {
            return Ok(());
        }
        if places.target.is_some() && places.formers.iter().any(|former| former.id == server.id) {
            let moved = self.relocate(&key, &server, &places).await?;
            self.pool.report().sweep.moved += u64::from(moved);
            return Ok(());
        }
        // It has nowhere to go, or was never this server's, so nothing says that it is current.
        self.delete(&server, key.as_key()).await
    }
}
