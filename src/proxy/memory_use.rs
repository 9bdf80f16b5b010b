//! What one worker's clients and hot keys take of the buffer budget, and who goes when it is used up.

use std::{
    cmp::Reverse,
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use tracing::warn;

use super::{
    budget::{Account, Budget, MemoryPressure},
    clients::Clients,
    mailbox::Mailbox,
};
use crate::telemetry::Throttle;

/// A client that holds less is never shed to make up for memory that is about to be free anyway.
const MODEST: usize = 256 * 1024;
/// Hot keys may take this part of the budget.
const HOT_PART: usize = 8;

pub struct MemoryUse {
    account: Account,
    /// What the account has the hot keys down for.
    hot_bytes: usize,
    shedding: Throttle,
    /// Has the count of the worker's clients.
    mailbox: Arc<Mailbox>,
}

impl MemoryUse {
    pub fn new(budget: Arc<Budget>, mailbox: Arc<Mailbox>) -> Self {
        Self { account: Account::new(budget), hot_bytes: 0, shedding: Throttle::default(), mailbox }
    }

    #[inline]
    pub fn pressure(&self) -> MemoryPressure {
        self.account.pressure()
    }

    /// Brings the budget up to date with a session, and lets go of one that has gone.
    #[inline]
    pub fn charge(&mut self, clients: &mut Clients, id: usize, now: Instant) {
        let Some(session) = clients.sessions.get_mut(id) else { return };
        let held = if session.is_gone() { 0 } else { session.held() };
        let before = mem::replace(&mut session.charged, held);
        self.account.change(before, held);
        if session.is_gone() {
            clients.remove(id);
            self.mailbox.clients.fetch_sub(1, Relaxed);
        } else if held > before && self.account.is_overdrawn() {
            self.shed(clients, now);
        }
    }

    pub fn charge_hot_keys(&mut self, clients: &Clients) {
        let caches = clients.routers.iter().filter_map(|(_, router)| router.hot.as_ref());
        let held = caches.map(|cache| cache.borrow().bytes()).sum();
        self.account.change(mem::replace(&mut self.hot_bytes, held), held);
    }

    /// Gives each pool's hot keys an equal part of their room, and tells the other workers what this one holds.
    pub fn tend(&mut self, clients: &Clients, now: Instant) {
        let routers = || clients.routers.iter().map(|(_, router)| router);
        let caches = routers().filter(|router| router.hot.is_some()).count();
        let limit = self.account.share() / HOT_PART / caches.max(1);
        routers().for_each(|router| router.tend_hot_keys(now, limit));
        self.charge_hot_keys(clients);
        self.account.declare();
    }

    /// Disconnects the clients that hold most, until the process is within its budget. One that holds
    /// less than half an equal share is not the cause. A value on its way to a hung server outlasts its
    /// client until the time-out, and is then free whoever else has been disconnected.
    #[cold]
    fn shed(&mut self, clients: &mut Clients, now: Instant) {
        let harmless = self.account.share() / 2 / clients.sessions.len();
        let open = clients
            .sessions
            .iter()
            .filter(|(_, session)| session.is_open() && session.charged > harmless);
        let mut greedy: Vec<_> = open.map(|(id, session)| (Reverse(session.charged), id)).collect();
        greedy.sort_unstable();
        let closed = clients.sessions.iter().filter(|(_, session)| !session.is_open());
        let mut outlasting: usize = closed.map(|(_, session)| session.charged).sum();
        for (Reverse(held), id) in greedy {
            if held < MODEST && self.account.overdraft() <= outlasting {
                break;
            }
            let (Some(client), Some((_, view))) = (clients.close(id), clients.get(id)) else {
                continue;
            };
            view.home.stats().clients_shed.add(1);
            if let Some(times) = self.shedding.admit(now) {
                let pool = &view.home.topology().config.name;
                warn!(
                    pool,
                    %client,
                    held,
                    times,
                    "client disconnected: buffer_budget is used up"
                );
            }
            self.charge(clients, id, now);
            outlasting += clients.sessions.get(id).map_or(0, |session| session.charged);
            self.account.declare();
            if !self.account.is_overdrawn() {
                break;
            }
        }
    }
}
