//! Looks after one server: probes it, follows its name, and ejects and readmits it.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    rc::Rc,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};

use tokio::{
    sync::{Mutex, Notify, watch},
    time::{Instant, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{
    Cluster, Loss, Server, ServerId,
    delayed_flush::DelayedFlush,
    fence,
    figures::Figures,
    health::{Health, Source},
    journal::Overflow,
    link::Link,
};
use crate::{net::Endpoint, protocol::Order, telemetry::Throttle};

/// How soon a repair that had to leave some keys is tried again.
const REPAIR_AGAIN: Duration = Duration::from_millis(100);
/// How long DNS or the file may go on giving an address that has passed to someone else.
const LISTING_LAG: Duration = Duration::from_secs(60);

/// What DNS can say of a server.
#[derive(Clone, Copy)]
pub enum Record {
    /// Its host name has an address.
    Name,
    /// It is in the list that discovery asks for.
    Member,
}

pub struct Keeper {
    pub server: Arc<Server>,
    pub label: RefCell<String>,
    pub endpoint: RefCell<Arc<Endpoint>>,
    pub link: RefCell<Link>,
    pub health: RefCell<Health>,
    /// Brings the next probe forward.
    pub hurry: Notify,
    /// Brings the next look-up of its name forward.
    pub doubt: Notify,
    /// When the last good probe was sent.
    answered: watch::Sender<Option<Instant>>,
    failures: RefCell<Throttle>,
    /// What the log has said that it cannot do.
    pub warned: RefCell<BTreeSet<&'static str>>,
    pub figures: Figures,
    pub delayed_flush: Cell<Option<DelayedFlush>>,
    /// Another process has taken its place since it was last compared with its lookalikes.
    pub replaced: Cell<bool>,
    /// When the present process took the place of another.
    replaced_at: Cell<Option<Instant>>,
    /// A CAS number that its process is known to have counted past, and the turn to make it count.
    pub cas_reached: Cell<u64>,
    pub drawing_cas: Mutex<()>,
    /// Ends its tasks, when it has left the pool.
    pub dismissed: CancellationToken,
}

impl Cluster {
    pub(super) fn hire(
        self: &Rc<Self>,
        server: Arc<Server>,
        label: String,
        endpoint: Arc<Endpoint>,
    ) -> Rc<Keeper> {
        let keeper = Rc::new(Keeper {
            link: self.open_link(&server, &endpoint).into(),
            server,
            label: label.into(),
            endpoint: endpoint.into(),
            health: RefCell::default(),
            hurry: Notify::new(),
            doubt: Notify::new(),
            answered: watch::Sender::new(None),
            failures: RefCell::default(),
            warned: RefCell::default(),
            figures: Figures::default(),
            delayed_flush: Cell::new(None),
            replaced: Cell::new(false),
            replaced_at: Cell::new(None),
            cas_reached: Cell::new(0),
            drawing_cas: Mutex::new(()),
            dismissed: self.closed.child_token(),
        });
        let (cluster, kept) = (self.clone(), keeper.clone());
        self.spawn_until(&keeper.dismissed, async move {
            tokio::join!(cluster.watch_health(&kept), cluster.follow_name(&kept));
        });
        keeper
    }

    fn open_link(&self, server: &Arc<Server>, endpoint: &Arc<Endpoint>) -> Link {
        let environment = &self.environment;
        Link::open(
            self.pool.clone(),
            server.clone(),
            endpoint.clone(),
            environment.connect.clone(),
            environment.max_reply,
        )
    }

    /// Connections from now on go to `endpoint`. The caller publishes.
    pub(super) fn redirect(&self, keeper: &Keeper, endpoint: Endpoint) {
        let endpoint = Arc::new(endpoint);
        keeper.link.replace(self.open_link(&keeper.server, &endpoint));
        keeper.endpoint.replace(endpoint);
    }

    fn reconnect(&self, keeper: &Keeper) {
        let endpoint = keeper.endpoint.borrow().renewed();
        self.redirect(keeper, endpoint);
        self.publish(|_| {});
    }

    /// Takes note of whether one `record` in DNS still leads to the server. While any does not, only the
    /// process that is known there may serve.
    pub(super) fn set_listed(&self, keeper: &Keeper, record: Record, listed: bool) {
        let bit = 1 << record as u8;
        if !listed {
            keeper.server.unlisted.fetch_or(bit, SeqCst);
            self.disown_if_recent(keeper);
        } else if keeper.server.unlisted.fetch_and(!bit, SeqCst) == bit {
            keeper.hurry.notify_one();
        }
    }

    /// The address has been given up, so a process that appeared there just before may be a stranger's.
    pub(super) fn disown_if_recent(&self, keeper: &Keeper) {
        if keeper.replaced_at.take().is_some_and(|at| at.elapsed() < LISTING_LAG) {
            self.pool.identities().disown(keeper.server.id);
            self.reconnect(keeper);
        }
    }

    async fn watch_health(self: &Rc<Self>, keeper: &Keeper) {
        let mut jitter = fastrand::Rng::with_seed(self.environment.seed ^ keeper.server.id);
        loop {
            let repaired = self.probe(keeper).await;
            self.log_overflow(keeper);
            let pause = keeper.health.borrow().pause(&self.config().health);
            let pause = if repaired { pause } else { pause.min(REPAIR_AGAIN) };
            let waits = keeper.delayed_flush.get().filter(|_| keeper.health.borrow().is_up());
            let pause = waits.map_or(pause, |flush| pause.min(flush.pause()));
            // Proxies that started together should not probe together.
            let _ =
                timeout(pause.mul_f64(1.0 - jitter.f64() / 10.0), keeper.hurry.notified()).await;
        }
    }

    /// Probes once and acts on the result. Returns false if a server that is up still needs repair.
    async fn probe(self: &Rc<Self>, keeper: &Keeper) -> bool {
        let (server, began) = (&keeper.server, Instant::now());
        let probe = keeper.link.borrow().order(Order::Version);
        let (answer, cause) = probe.await;
        self.owe_flush_if_due(keeper);
        if answer.is_err() {
            self.count_failure(keeper, Source::Probe, began, cause.as_deref().unwrap_or_default());
            return true;
        }
        if !self.pool.identities().is_checked(server.id) {
            self.check_newcomer(keeper).await;
        }
        keeper.answered.send_replace(Some(began));
        let served = server.served.swap(false, Relaxed);
        let fit =
            keeper.health.borrow_mut().answered(served, Instant::now(), &self.config().health);
        let up = keeper.health.borrow().is_up();
        if (up || fit) && !self.pool.acquit(server) {
            // Fences that waited for this probe come down first.
            tokio::task::yield_now().await;
            self.log_overflow(keeper);
        }
        if up {
            let settled = self.pool.acquit(server)
                || match self.repair(keeper).await {
                    // Asking ten times a second would not change a refusal.
                    Ok(repaired) => self.pool.acquit(server) || repaired.refused,
                    Err(_) => false,
                };
            if !self.pool.owes_flush(server) {
                // It is tried again after the next probe.
                let _ = self.pass_on_flush(keeper).await;
            }
            return settled;
        }
        if fit && let Ok(repaired) = self.repair(keeper).await {
            keeper.health.borrow_mut().readmit(Instant::now());
            self.pool.journal().outdate_unlisted();
            self.publish(|_| {});
            let label = keeper.label.borrow();
            info!(
                pool = self.name(),
                server = *label,
                outdated_keys_deleted = repaired.deleted,
                "server readmitted"
            );
            self.pool.report().history.record(format!("{label} readmitted"));
            return self.pool.acquit(server);
        }
        true
    }

    /// A connection has found a new process, or one that says something new of itself.
    pub(super) fn met(&self, server: ServerId, replaced: bool) {
        let Some(keeper) = self.keepers.borrow().get(&server).cloned() else { return };
        let Some(profile) = keeper.server.profile() else { return };
        if replaced {
            let (label, version) = (keeper.label.borrow(), &profile.version);
            info!(pool = self.name(), server = *label, version, "server is a new process");
            self.pool
                .report()
                .history
                .record(format!("{label} is a new process, version {version}"));
            keeper.server.refusals_logged.store(0, Relaxed);
            keeper.figures.forget();
            keeper.replaced.set(true);
            keeper.replaced_at.set(Some(Instant::now()));
            keeper.cas_reached.set(0);
            self.inherit_flush(&keeper);
            // Behind a load balancer, connections to the one before may still be open.
            self.reconnect(&keeper);
        }
        for limit in profile.abilities.limits() {
            self.warn_once(&keeper.server, limit);
        }
        if replaced || self.pool.owes_flush(&keeper.server) {
            keeper.hurry.notify_one();
        }
    }

    pub(super) fn log_refusal(&self, server: ServerId, reply: &str) {
        let Some(keeper) = self.keepers.borrow().get(&server).cloned() else { return };
        let version = keeper.server.profile().map(|profile| profile.version.clone());
        warn!(
            pool = self.name(),
            server = *keeper.label.borrow(),
            version,
            reply,
            "server refused a request; further such refusals are only counted"
        );
    }

    /// Ejects a server that answers and yet must not serve.
    pub(super) fn keep_out(&self, keeper: &Keeper, cause: &'static str) {
        if keeper.health.borrow().is_up() {
            keeper.health.borrow_mut().eject(Instant::now(), &self.config().health);
            keeper.warned.borrow_mut().insert(cause);
            self.announce_ejection(keeper, cause);
        } else if keeper.warned.borrow_mut().insert(cause) {
            warn!(
                pool = self.name(),
                server = *keeper.label.borrow(),
                cause,
                "server stays ejected"
            );
        }
    }

    fn announce_ejection(&self, keeper: &Keeper, cause: &str) {
        self.publish(|_| {});
        keeper.server.stats.control().ejections.add(1);
        let label = keeper.label.borrow();
        warn!(pool = self.name(), server = *label, cause, "server ejected");
        self.pool.report().history.record(format!("{label} ejected: {cause}"));
    }

    pub(super) fn connection_lost(self: &Rc<Self>, Loss { server, cause, began, lingering }: Loss) {
        let Some(keeper) = self.keeper(&server) else {
            // It has left the pool, so nobody would clear the writes that have just failed.
            return self.pool.journal().retain(|id| id != server.id);
        };
        if let Some(began) = began {
            self.count_failure(&keeper, Source::Traffic, Instant::from_std(began), &cause);
            if keeper.health.borrow().is_up() {
                keeper.hurry.notify_one();
            }
        }
        if let Some((connection, post)) = lingering {
            let (since, answered) = (Some(Instant::now()), keeper.answered.subscribe());
            self.spawn_until(&keeper.dismissed, async move {
                fence::outlast(connection, async || {
                    drop(answered.clone().wait_for(|&sent| sent >= since).await)
                })
                .await;
                drop(post);
            });
        }
    }

    fn count_failure(&self, keeper: &Keeper, source: Source, began: Instant, cause: &str) {
        let (now, config) = (Instant::now(), self.config());
        let ejected = keeper.health.borrow_mut().failed(source, began, now, &config.health);
        let label = keeper.label.borrow();
        keeper.doubt.notify_one();
        if ejected {
            self.announce_ejection(keeper, cause);
        } else if source == Source::Traffic
            && keeper.health.borrow().is_up()
            && let Some(times) = keeper.failures.borrow_mut().admit(now.into_std())
        {
            warn!(pool = config.name, server = *label, cause, times, "requests failed");
        }
    }

    fn log_overflow(&self, keeper: &Keeper) {
        let overflow = {
            let mut journal = self.pool.journal();
            journal.keep_to_limit(Instant::now());
            journal.take_overflow(keeper.server.id)
        };
        let consequence = match overflow {
            None => return,
            Some(Overflow::Flush) => "the server will be flushed before it serves again",
            Some(Overflow::Forgotten) => "flushing is off, so the server may serve old values",
            Some(Overflow::Loans) => {
                "after this outage the server will not stand in until stand_in_ttl has passed"
            }
        };
        warn!(
            pool = self.name(),
            server = *keeper.label.borrow(),
            "journal overflowed: {consequence}"
        );
    }
}
