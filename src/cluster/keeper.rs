//! Looks after one server: probes it, follows its name, and ejects and readmits it.

use std::{
    cell::RefCell,
    rc::Rc,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{
    Cluster, Loss, Server, fence,
    health::{Health, Source},
    journal::Overflow,
    link::Link,
};
use crate::{
    net::Endpoint,
    protocol::{Failure, Order},
    telemetry::Throttle,
};

/// How soon a repair that had to leave some keys is tried again.
const REPAIR_AGAIN: Duration = Duration::from_millis(100);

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
            dismissed: self.closed.child_token(),
        });
        let (cluster, kept) = (self.clone(), keeper.clone());
        self.spawn_until(&keeper.dismissed, async move {
            tokio::join!(cluster.watch_health(&kept), cluster.follow_name(&kept));
        });
        keeper
    }

    pub(super) fn open_link(&self, server: &Arc<Server>, endpoint: &Arc<Endpoint>) -> Link {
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

    async fn watch_health(self: &Rc<Self>, keeper: &Keeper) {
        let mut jitter = fastrand::Rng::with_seed(self.environment.seed ^ keeper.server.id);
        loop {
            let repaired = self.probe(keeper).await;
            self.log_overflow(keeper);
            let pause = keeper.health.borrow().pause(&self.config().health);
            let pause = if repaired { pause } else { pause.min(REPAIR_AGAIN) };
            // Proxies that started together should not probe together.
            let _ =
                timeout(pause.mul_f64(1.0 - jitter.f64() / 10.0), keeper.hurry.notified()).await;
        }
    }

    /// Probes once and acts on the result. Returns false if a server that is up still needs repair.
    async fn probe(self: &Rc<Self>, keeper: &Keeper) -> bool {
        let (server, began) = (&keeper.server, Instant::now());
        let probe = keeper.link.borrow().order(Order::Version);
        match probe.await {
            (Ok(version), _) => {
                server
                    .lacks_meta
                    .store(version.is_some_and(|reply| reply.as_reply().predates_meta()), Relaxed);
            }
            (Err(failure), cause) => {
                let mut cause = cause.as_deref().unwrap_or_default().to_owned();
                let rebuffed = matches!(failure, Failure::Closed | Failure::Protocol);
                if rebuffed && keeper.answered.borrow().is_none() {
                    cause += "; if it wants TLS or a login, set server_tls or server_auth";
                }
                self.count_failure(keeper, Source::Probe, began, &cause);
                return true;
            }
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
            return self.pool.acquit(server)
                || (self.repair(server).await.is_ok() && self.pool.acquit(server));
        }
        if fit && let Ok(deleted) = self.repair(server).await {
            keeper.health.borrow_mut().readmit(Instant::now());
            self.pool.journal().outdate_unlisted();
            self.publish(|_| {});
            let label = keeper.label.borrow();
            info!(
                pool = self.name(),
                server = *label,
                outdated_keys_deleted = deleted,
                "server readmitted"
            );
            self.pool.report().history.record(format!("{label} readmitted"));
            return self.pool.acquit(server);
        }
        true
    }

    pub(super) fn connection_lost(self: &Rc<Self>, Loss { server, cause, began, lingering }: Loss) {
        let Some(keeper) = self.keeper(&server) else { return };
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
            self.publish(|_| {});
            keeper.server.stats.control().ejections.add(1);
            warn!(pool = config.name, server = *label, cause, "server ejected");
            self.pool.report().history.record(format!("{label} ejected: {cause}"));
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
