//! Starts one pool's jobs, gives them new settings, and stops them.

use std::{cell::RefCell, rc::Rc, sync::Arc, time::Duration};

use tokio::{task::spawn_local, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{
    Environment,
    context::JobContext,
    discovery::Discovery,
    events::Events,
    fleet::{alone_marker::AloneMarker, rollout::Rollout},
    handover::Handover,
    job::start_until,
    membership::Membership,
    refill::monitor::RefillMonitor,
    review::Review,
    undone,
};
use crate::{config::PoolConfig, net::Dialer, pool::Pool};

/// How long a stop waits for the procedures that are under way. Only a server that hangs makes them take so long.
const LAST_PROCEDURES: Duration = Duration::from_millis(1500);

pub struct Controller {
    pub pool: Arc<Pool>,
    pub(super) context: Rc<JobContext>,
    pub(super) membership: Rc<Membership>,
    rollout: Rc<Rollout>,
    discovery: Rc<Discovery>,
    /// Ends the discovery that runs by the last settings.
    discovering: RefCell<CancellationToken>,
    stop: CancellationToken,
}

impl Controller {
    /// The pool has no servers until it is configured. Runs on the current `LocalSet`.
    pub fn start(config: &PoolConfig, dialer: Arc<Dialer>, environment: Environment) -> Self {
        let (pool, inbox) =
            Pool::new(config, environment.workers, environment.invalidations.clone());
        let stop = CancellationToken::new();
        let resolver = Arc::new(environment.resolver.for_pool());
        let context =
            Rc::new(JobContext::new(pool.clone(), Environment { resolver, ..environment }));
        let membership = Rc::new(Membership::new(context.clone(), dialer.clone(), stop.clone()));
        let rollout = Rc::new(Rollout::new(context.clone(), membership.clone()));
        let discovery = Rc::new(Discovery::new(context.clone(), rollout.clone(), dialer));
        let events = Events { context: context.clone(), rollout: rollout.clone() };
        let handover = Handover { context: context.clone(), membership: membership.clone() };
        let refills = RefillMonitor { context: context.clone(), stop: stop.clone() };
        let its_own = context.clone();
        start_until(&stop, async move { AloneMarker { context: &its_own }.run().await });
        start_until(&stop, refills.run());
        start_until(&stop, events.run(inbox));
        start_until(&stop, handover.run());
        start_until(&stop, Review { context: context.clone() }.run());
        start_until(&stop, rollout.clone().run());
        Self {
            pool,
            context,
            membership,
            rollout,
            discovery,
            discovering: RefCell::default(),
            stop,
        }
    }

    pub async fn configure(&self, config: &PoolConfig) {
        let discovering = self.stop.child_token();
        self.discovering.replace(discovering.clone()).cancel();
        let at_hand = self.discovery.set_sources(config);
        if config.discovery.is_none() {
            return self.rollout.apply(config.clone()).await;
        }
        // The servers at hand stay until discovery finds others.
        if let Ok(config) = config.with_servers(at_hand) {
            self.rollout.apply(config).await;
        }
        let discovery = self.discovery.clone().run(config.clone());
        spawn_local(async move {
            // `run_until_cancelled` would poll it once more, and an answer that came just as the file was
            // reloaded would go to whichever source now has that place in the list.
            tokio::select! {
                biased;
                () = discovering.cancelled() => {}
                () = discovery => {}
            }
        });
    }

    /// Returns when the pool is fit to take its first clients.
    pub async fn joined(&self) {
        self.rollout.joined().await;
    }

    /// Replaces every connection to the servers, once its requests are answered.
    pub fn set_dialer(&self, dialer: Arc<Dialer>) {
        self.discovery.set_dialer(dialer.clone());
        self.membership.set_dialer(dialer);
    }

    /// For a pool that has served its last request. Tells the fleet so, and ends the jobs and their connections.
    pub async fn stop(&self) {
        // A move or a refill that was cut short would leave its lock, and other proxies could not update that key
        // until the lock had expired. So those under way may finish, and no more begin.
        let closed = timeout(LAST_PROCEDURES, self.pool.gate.write()).await;
        undone::log(&self.context, closed.is_err());
        self.rollout.leave().await;
        self.stop.cancel();
    }
}
