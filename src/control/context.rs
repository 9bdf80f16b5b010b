//! What all of a pool's jobs share. It reaches the servers, and publishes their state as topologies.
//!
//! Workers know only what has been published, so whoever changes a server's health or address publishes next.

use std::{
    cell::Cell,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use tokio::time::{Instant, sleep};
use tracing::debug;

use super::{
    environment::Environment, fleet::state::Fleet, link::Link, member::Member, members::Members,
    pace::Pace, warned::Warned,
};
use crate::{
    net::Endpoint,
    pool::{Pool, Server, Topology},
    protocol::{Answer, Failure, KeyBuf, ServerRequest},
    request::Transport,
};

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

pub struct JobContext {
    pub pool: Arc<Pool>,
    pub environment: Environment,
    pub fleet: Fleet,
    pub pace: Pace,
    /// When the last `flush_all` is to take effect, if it had a delay. Servers that join inherit it.
    pub flush_at: Cell<Option<Instant>>,
    pub members: Members,
    /// What the log has said of the pool as a whole.
    pub warned: Warned,
}

impl JobContext {
    pub fn new(pool: Arc<Pool>, environment: Environment) -> Self {
        let (fleet, (pace, flush_at, members, warned)) =
            (Fleet::new(pool.clone(), environment.seed), Default::default());
        Self { pool, environment, fleet, pace, flush_at, members, warned }
    }

    /// Publishes the members' health and endpoints, and whatever `change` does to the layouts.
    pub fn publish(&self, change: impl FnOnce(&mut Topology)) {
        let mut topology = Topology::clone(&self.pool.topology());
        change(&mut topology);
        topology.set_peers(|server| self.members.get(server.id).map(|member| member.as_peer()));
        for member in self.members.all() {
            member.server.not_in_file.store(!member.is_in_file.get(), SeqCst);
            member.update_ejection();
        }
        debug!(
            pool = topology.config.name,
            servers = topology.present().len(),
            up = topology.present().iter().filter(|peer| peer.is_up).count(),
            old_layouts = topology.old_layouts.len(),
            "workers are given a new topology"
        );
        self.pool.publish(topology);
        self.fleet.notify();
    }

    /// A replay has deleted `key` from the server. If that is one of its copies, it is to be refilled.
    pub fn note_gap(&self, member: &Member, key: &KeyBuf) {
        let layout = &self.pool.topology().layout;
        if layout.placement.replicas() > 1
            && layout.copies(key.as_key()).any(|copy| copy.id == member.server.id)
        {
            member.gaps.add(key);
        }
    }

    pub fn open_link(&self, server: &Arc<Server>, endpoint: Endpoint) -> Link {
        Link::open(self.pool.clone(), server.clone(), Arc::new(endpoint), &self.environment)
    }

    /// Connections from now on go to `endpoint`. The caller publishes.
    pub fn redirect(&self, member: &Member, endpoint: Endpoint) {
        member.link.replace(self.open_link(&member.server, endpoint));
    }

    /// Has every connection to the server replaced, once its requests are answered.
    pub fn reconnect(&self, member: &Member) {
        self.redirect(member, member.endpoint().renewed());
        self.publish(|_| {});
    }

    /// Takes note of whether one `record` in DNS still leads to the server. While any does not, only the
    /// process that is known there may serve.
    pub fn set_listed(&self, member: &Member, record: Record, listed: bool) {
        // The spare has its own list.
        let listed = listed || (member.server.is_spare() && matches!(record, Record::Member));
        let bit = 1 << record as u8;
        if !listed {
            member.server.missing_from_dns.fetch_or(bit, SeqCst);
            self.disown_if_recent(member);
        } else if member.server.missing_from_dns.fetch_and(!bit, SeqCst) == bit {
            member.probe_now.notify_one();
        }
    }

    /// The address has been given up, so a process that appeared there just before may be a stranger's.
    pub fn disown_if_recent(&self, member: &Member) {
        if member.replacement.at.take().is_some_and(|at| at.elapsed() < LISTING_LAG) {
            self.pool.identities().disown(member.server.id);
            self.reconnect(member);
        }
    }
}

/// Unlike a worker, the control thread also reaches servers that are ejected.
impl Transport for JobContext {
    fn pool(&self) -> &Pool {
        &self.pool
    }

    async fn send(&self, server: &Server, ask: ServerRequest) -> Answer {
        let answer = self.members.get(server.id).ok_or(Failure::Ejected)?.link.borrow().send(ask);
        answer.await.0
    }

    async fn sleep(&self, time: Duration) {
        sleep(time).await;
    }
}
