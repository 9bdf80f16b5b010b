//! Stands between a listener's routes in the file and the routing that its workers go by.
//!
//! A proxy whose file has other routes than the plan adds a proposal, and goes on serving by the plan. From then on every
//! proxy's writes also delete the items that the proposal would read, and just after the switch those that the table before
//! it read. So the switch needs no agreed instant: whichever table a proxy goes by, it reads the last value or a miss.

use std::{
    collections::BTreeSet,
    rc::Rc,
    sync::{Arc, mpsc},
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{
    sync::{Mutex, Notify, mpsc::UnboundedReceiver},
    time::{Instant, sleep, timeout},
};
use tracing::{info, warn};

use super::{
    builder::RoutingBuilder,
    decision::{HEARD, Others, OwnProposal},
    exchange::Exchange,
    local_pools::{LocalPool, LocalPools},
    poll::Poll,
    purge::Purge,
};
use crate::{
    control::{
        Job,
        fleet::{census::Census, sync},
    },
    pool::{
        RoutesWait,
        fleet::{Id, RoutePlan, Routes},
        routing::Frontend,
    },
};

/// Between two steps while routes are changing, and after a read that has failed.
const STEP: Duration = Duration::from_millis(25);
const RETRY: Duration = Duration::from_millis(500);
/// How long a start or a reload waits for routes that no other proxy holds up.
const LONE_EDIT: Duration = Duration::from_millis(3500);

const LACKS_POOLS: &str = "the fleet's routes name pools that are not in this proxy's file, so their keys miss and \
    cannot be written here; give it the file that the others have";

pub struct Rerouter {
    frontend: Arc<Frontend>,
    state: Mutex<State>,
    has_new_file: Notify,
}

struct State {
    home: LocalPool,
    local_pools: LocalPools,
    /// The table in the file.
    own: Routes,
    /// How many times it has been configured.
    files: u64,
    plan: RoutePlan,
    /// The table before the plan's, and until when other proxies may be serving by it.
    previous: Option<(Routes, Instant)>,
    /// No server has been read yet, so the plan is only this proxy's.
    is_provisional: bool,
    exchange: Exchange,
    /// Set while `own` is not in force.
    proposal: Option<OwnProposal>,
    /// The purges that have to end before the switch to `own` from the table with this id.
    purging: Option<(Id, Job)>,
    poll: Poll,
    /// The digest of the plan that the routing was made from, with the present file.
    published: Option<Option<Id>>,
    missing: BTreeSet<String>,
}

impl Rerouter {
    /// The listener has no routes until it is configured.
    pub fn new(frontend: Arc<Frontend>, home: LocalPool) -> Self {
        let plan = RoutePlan::plain(&home.config.name);
        let state = State {
            exchange: Exchange::new(home.context.clone(), listener_of(&home)),
            home,
            local_pools: LocalPools::default(),
            own: plan.current.clone(),
            files: 0,
            plan,
            previous: None,
            is_provisional: true,
            proposal: None,
            purging: None,
            poll: Poll::default(),
            published: None,
            missing: BTreeSet::new(),
        };
        Self { frontend, state: state.into(), has_new_file: Notify::new() }
    }

    /// The routes are in force on return, unless other proxies or a long purge hold them up.
    pub async fn configure(&self, home: &LocalPool, pools: &[LocalPool]) {
        let Some(table) = home.table.as_deref() else { return };
        self.state.lock().await.take_file(home.clone(), Routes::new(table.clone()), pools);
        let deadline = Instant::now() + LONE_EDIT;
        loop {
            let mut state = self.state.lock().await;
            state.step(&self.frontend).await;
            if state.proposal.is_none() || state.is_held_up() || Instant::now() >= deadline {
                return self.has_new_file.notify_one();
            }
            drop(state);
            sleep(STEP).await;
        }
    }

    /// `suspended` has the workers that wait to hear of the fleet's routes.
    pub async fn run(self: Rc<Self>, mut suspended: UnboundedReceiver<mpsc::Sender<()>>) {
        let context = self.state.lock().await.home.context.clone();
        loop {
            let pause = self.state.lock().await.pause();
            let worker = tokio::select! {
                () = context.fleet.read_anew.notified() => None,
                () = self.has_new_file.notified() => None,
                () = sleep(pause.unwrap_or_default()), if pause.is_some() => None,
                Some(worker) = suspended.recv() => Some(worker),
            };
            let mut state = self.state.lock().await;
            worker.iter().for_each(|_| state.exchange.forget());
            state.step(&self.frontend).await;
        }
    }
}

impl State {
    fn take_file(&mut self, home: LocalPool, own: Routes, pools: &[LocalPool]) {
        if home.config.name != self.home.config.name {
            self.plan = self.plan.renamed(&[(&*self.home.config.name, &*home.config.name)].into());
        }
        if listener_of(&home) != self.exchange.listener() {
            self.exchange = Exchange::new(home.context.clone(), listener_of(&home));
            self.is_provisional = true;
        }
        if own.id != self.own.id {
            (self.proposal, self.purging, self.poll) = Default::default();
        }
        self.local_pools.set_file(pools);
        self.files += 1;
        (self.home, self.own, self.published) = (home, own, None);
    }

    /// Until the next step. `None` if only news can call for one.
    fn pause(&self) -> Option<Duration> {
        let is_changing =
            self.proposal.is_some() || self.previous.is_some() || !self.plan.proposals.is_empty();
        is_changing.then_some(STEP).or(self.exchange.has_unread().then_some(RETRY))
    }

    async fn step(&mut self, frontend: &Frontend) {
        if self.own.id != self.plan.current.id && self.proposal.is_none() {
            // Only a fresh count shows that this proxy is alone.
            let _ = timeout(RETRY, sync::announce(&self.home.context)).await;
            Census::take(&self.home.context);
        }
        self.read().await;
        self.publish_routing(frontend);
        let has_other_proxies = self.home.pool().has_other_proxies();
        self.poll
            .run_if_due(
                &self.exchange,
                &mut self.plan,
                self.own.id,
                &self.local_pools,
                has_other_proxies,
            )
            .await;
        if self.own.id == self.plan.current.id {
            (self.proposal, self.purging) = (None, None);
        } else {
            self.pursue_proposal();
        }
        self.publish_routing(frontend);
        let is_stored =
            self.exchange.write(&self.plan).await && self.plan.has_proposal(self.own.id);
        if let Some(proposal) = &mut self.proposal {
            proposal.stored_at = is_stored.then(|| proposal.stored_at.unwrap_or_else(Instant::now));
        }
        self.report();
    }

    async fn read(&mut self) {
        let Some(plans) = self.exchange.read().await else { return };
        let (before, mut gives_way) =
            (self.plan.current.clone(), std::mem::take(&mut self.is_provisional));
        for plan in plans {
            if std::mem::take(&mut gives_way) || plan.is_further_than(&self.plan) {
                self.plan.give_way_to(plan);
            }
        }
        if self.plan.current.id != before.id {
            (self.proposal, self.poll) = Default::default();
            if self.published.is_some() {
                self.note_switch(before);
            }
        }
    }

    fn others(&self) -> Others {
        if self.home.pool().has_other_proxies() {
            self.poll.others(self.plan.current.id, self.own.id)
        } else {
            Others::None
        }
    }

    /// Whether the proposal has a long wait ahead, and clients can be served meanwhile. What seems to oppose it may be
    /// only the proxy that this one has replaced.
    fn is_held_up(&self) -> bool {
        let is_counted = self.home.pool().report().fleet.size > 1;
        matches!(self.others(), Others::Opposed { .. }) && is_counted && self.missing.is_empty()
    }

    fn pursue_proposal(&mut self) {
        let (now, others, current) = (Instant::now(), self.others(), self.plan.current.id);
        if !matches!(others, Others::None) {
            self.plan.add_proposal(&self.own);
        }
        let (has_left, limit) = (self.plan.has_left(self.own.id), self.home.config.fleet_wait);
        if !self
            .proposal
            .get_or_insert_with(|| OwnProposal::new(now))
            .is_due(others, has_left, limit, now)
        {
            return self.purging = None;
        }
        if self.purging.as_ref().is_none_or(|(from, _)| *from != current) {
            self.purging = self.start_purges().map(|task| (current, task));
        }
        if self.purging.as_ref().is_none_or(|(_, task)| task.is_finished()) {
            self.switch();
        }
    }

    fn switch(&mut self) {
        let is_first = self.is_first_to_serve();
        self.plan = self.local_pools.in_own_names(&self.plan);
        let before = self.plan.current.clone();
        self.plan.switch_to(&self.own);
        if is_first && !self.home.may_be_swept() {
            // No proxy has left anything there, which is not worth a delete at every write for good.
            self.plan.forget_left();
        }
        self.plan.identify_pools(|name| self.local_pools.fingerprint(name));
        (self.proposal, self.purging) = (None, None);
        self.note_switch(before);
    }

    /// Whether this proxy is starting, and has found no trace of another on the servers.
    fn is_first_to_serve(&self) -> bool {
        let fleet = &self.home.context.fleet;
        self.files == 1
            && self.plan.digest().is_none()
            && (!fleet.is_on.get() || fleet.group.founded.get().is_some())
    }

    /// `None` if no key returns to a pool.
    fn start_purges(&self) -> Option<Job> {
        let plan = self.local_pools.in_own_names(&self.plan);
        let purges = Purge::all(&self.home, &self.local_pools, &plan, &self.own.table);
        let is_any = !purges.is_empty();
        is_any
            .then(|| Job::start(async { drop(join_all(purges.into_iter().map(Purge::run)).await) }))
    }

    /// Gives the workers a routing for the plan and the file as they are.
    fn publish_routing(&mut self, frontend: &Frontend) {
        if self.previous.take_if(|(_, until)| *until <= Instant::now()).is_some() {
            self.published = None;
        }
        if self.published.replace(self.plan.digest()) == Some(self.plan.digest()) {
            return;
        }
        let plan = self.local_pools.in_own_names(&self.plan);
        let near = [&self.own].into_iter().chain(self.previous.iter().map(|(routes, _)| routes));
        let (routing, missing) =
            RoutingBuilder::routing(self.home.pool(), &self.local_pools, &plan, near);
        self.local_pools.keep_for(&routing);
        frontend.publish(routing);
        self.missing = missing;
    }

    fn note_switch(&mut self, before: Routes) {
        self.previous =
            self.home.pool().has_other_proxies().then(|| (before, Instant::now() + HEARD));
        let prefixes = self.plan.current.table.iter().count() - 1;
        info!(pool = self.home.config.name, prefixes, "new routes are in force");
        self.home.pool().report().history.record("new routes are in force".to_owned());
    }

    /// Tells operators why the file's routes are not in force.
    fn report(&mut self) {
        let wait = match (&self.proposal, &self.purging) {
            (None, _) => None,
            (_, Some(_)) => Some(RoutesWait::Purge),
            _ => Some(RoutesWait::Fleet),
        };
        let is_opposed = matches!(self.others(), Others::Opposed { .. });
        let (pool, mut report) = (&self.home.config.name, self.home.pool().report());
        report.routes_wait_for = wait;
        let has_others = is_opposed && report.fleet.size > 1;
        if !self.proposal.as_mut().is_some_and(|proposal| has_others && proposal.is_news()) {
            return;
        }
        info!(pool, "routes are waiting for the rest of the fleet");
        report.history.record("routes are waiting for the rest of the fleet".to_owned());
        if !self.missing.is_empty() {
            warn!(pool, missing = ?self.missing, "{LACKS_POOLS}");
        }
    }
}

/// Proxies agree on their routes if they give the pool, and the fleet, the same name.
fn listener_of(home: &LocalPool) -> Id {
    Id::of(format!("{}\n{}", home.config.name, home.config.fleet.name().unwrap_or_default()))
}
