//! One pool's shared state, and the rules that need both its topology and its journal.

use std::sync::{
    Arc, Mutex, MutexGuard, PoisonError,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use tokio::{
    sync::{RwLock, mpsc, oneshot, watch},
    time::Instant,
};

use super::{
    Event, Invalidations, Layout, Peer, Place, Places, Role, Server, Topology,
    backlog::Backlog,
    fleet::HintWriters,
    identity::Identities,
    key_locks::KeyLocks,
    refill_queue::RefillQueue,
    report::Report,
    shared_journal::{SharedJournal, mark_stale, raise_flag},
    sole_proxy::SoleProxy,
    stats_cache::StatsCache,
    unmarked::UnmarkedCopies,
};
use crate::{
    config::{OnEject, PoolConfig},
    protocol::{Answer, Answered, Failure, Key, KeyBuf, Outcome, Refusal},
    telemetry::{Diagnostics, PoolStats, Shards},
};

/// The stand-in copies that are reviewed in one go, which keeps the journal for about 0.2 ms.
pub const REVIEW_BATCH: usize = 256;

pub struct Pool {
    topology: watch::Sender<Arc<Topology>>,
    pub journal: SharedJournal,
    pub hints: HintWriters,
    has_other_proxies: AtomicBool,
    pub sole_proxy: SoleProxy,
    identities: Mutex<Identities>,
    pub key_locks: KeyLocks,
    /// Every procedure holds it shared. A flush, the end of a handover and a stop hold it alone, since no item
    /// may then be on its way between two servers.
    pub gate: RwLock<()>,
    pub unmarked_copies: UnmarkedCopies,
    pub refill_queue: RefillQueue,
    pub backlog: Backlog,
    /// The sums of its servers' `stats`.
    pub stats_cache: StatsCache,
    events: mpsc::UnboundedSender<Event>,
    pub stats: Shards<PoolStats>,
    pub diagnostics: Diagnostics,
    pub invalidations: Arc<Invalidations>,
    report: Mutex<Report>,
}

impl Pool {
    /// A pool with no servers yet, and the events that it will be sent.
    pub fn new(
        config: &PoolConfig,
        workers: usize,
        invalidations: Arc<Invalidations>,
    ) -> (Arc<Self>, mpsc::UnboundedReceiver<Event>) {
        let (events, inbox) = mpsc::unbounded_channel();
        let pool = Self {
            topology: watch::Sender::new(Arc::new(Topology::empty(config))),
            journal: SharedJournal::new(config.journal),
            hints: HintWriters::default(),
            has_other_proxies: false.into(),
            identities: Mutex::default(),
            key_locks: KeyLocks::default(),
            gate: RwLock::new(()),
            unmarked_copies: UnmarkedCopies::default(),
            refill_queue: RefillQueue::default(),
            backlog: Backlog::default(),
            sole_proxy: SoleProxy::new(),
            stats_cache: StatsCache::default(),
            events,
            stats: Shards::new(workers),
            diagnostics: Diagnostics::new(workers),
            invalidations,
            report: Mutex::default(),
        };
        (Arc::new(pool), inbox)
    }

    /// The topology of the moment. Holding it keeps its generation open, and so holds up a handover.
    pub fn topology(&self) -> Arc<Topology> {
        self.topology.borrow().clone()
    }

    pub fn is_edited_since(&self, topology: &Topology) -> bool {
        !self.topology.borrow().generation.is(&topology.generation)
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Topology>> {
        self.topology.subscribe()
    }

    pub fn config(&self) -> Arc<PoolConfig> {
        self.topology.borrow().config.clone()
    }

    /// For the log.
    pub fn name(&self) -> String {
        self.config().name.clone()
    }

    /// Whether other proxies serve this pool, or may.
    pub fn has_other_proxies(&self) -> bool {
        self.has_other_proxies.load(SeqCst)
    }

    /// Returns whether that is news.
    pub fn set_has_other_proxies(&self, has_other_proxies: bool) -> bool {
        self.has_other_proxies.swap(has_other_proxies, SeqCst) != has_other_proxies
    }

    /// Replaces the topology, after which every stand-in copy has to be [reviewed](Self::review_copies).
    ///
    /// Until then a copy whose server has stopped standing in is harmless: no read goes there, unless to an
    /// old owner, which every write clears. Only a further topology could send reads to it again, and so
    /// one that might has to wait for the last review.
    pub fn publish(&self, topology: Topology) {
        let before = self.topology();
        let is_edit = !topology.generation.is(&before.generation);
        let changed =
            || topology.peers().iter().filter(|peer| peer.is_up != before.is_up(&peer.server));
        let has_new_spare = topology.spare_id() != before.spare_id();
        let may_bring_keys_back = !Arc::ptr_eq(&topology.config, &before.config)
            || has_new_spare
            || changed().any(|peer| !peer.is_up || self.journal.lock().has_copies(peer.server.id));
        while may_bring_keys_back && self.review_copies(REVIEW_BATCH) {}

        let (mut journal, now) = (self.journal.lock(), Instant::now());
        journal.keep_to_limit(now);
        if is_edit || has_new_spare || changed().any(|peer| peer.is_up) {
            journal.outdate_unlisted();
        }
        for Peer { server, is_up, .. } in topology.peers() {
            if !is_up || topology.config.health.on_eject == OnEject::Fail {
                journal.outdate_unlisted_on(server.id);
            }
            if journal.has_unlisted_stale(server.id, now) {
                raise_flag(server);
            }
        }
        journal.begin_review();
        if !topology.config.hot_key_ttl.is_zero() {
            self.invalidations.enable();
        }
        self.topology.send_replace(Arc::new(topology));
        self.invalidations.invalidate_all();
    }

    /// Takes `count` of the copies that were made under earlier topologies, and marks as stale those whose
    /// server has stopped standing in for them. Returns whether more may be left.
    pub fn review_copies(&self, count: usize) -> bool {
        let mut journal = self.journal.lock();
        let topology = self.topology();
        for _ in 0..count {
            let Some((id, key)) = journal.next_to_review() else { return false };
            let Some(Peer { server, .. }) = topology.peer(id) else { continue };
            match topology.places(key.as_key()).serving_role(server) {
                Some(Role::StandIn) => journal.note_copy(id, &key),
                Some(_) => {}
                None => mark_stale(&mut journal, server, key.as_key(), None),
            }
        }
        true
    }

    /// Brings the journal up to date after a write to the target of `places`, before its client is answered.
    ///
    /// The topology may have changed since. It is read under the journal's lock, as it is published, so a
    /// copy is either recorded in time for the review or judged by the new topology here.
    ///
    /// If the write `is_hinted`, each server that it has passed has its hint.
    pub fn record_write(
        &self,
        key: &KeyBuf,
        places: &Places<'_>,
        succeeded: bool,
        is_hinted: bool,
    ) {
        let written = places.target().filter(|_| succeeded);
        if written.is_some_and(|target| target.role.is_copy()) {
            // There is nothing to record. If the key has one copy, no place has missed the write. If it has
            // several, this write only stored a moved item, and the other copies are refilled afterwards.
            return;
        }
        let mut journal = self.journal.lock();
        let topology = self.topology();
        let current = topology.places(key.as_key());
        // The one place that is known to have the latest value, and that still serves the key.
        let holder = written.and_then(|to| Some((to.server.id, current.serving_role(to.server)?)));
        let mut outdate = |place: Place<'_>| {
            let id = place.server.id;
            if place.role.is_old() || holder.is_some_and(|(holder, _)| holder == id) {
                return;
            }
            if !(is_hinted && places.passed().any(|passed| passed.server.id == id)) {
                mark_stale(&mut journal, place.server, key.as_key(), None);
            } else if raise_flag(place.server) {
                journal.mark_hinted(id, key);
            }
        };
        let is_new = |place: &Place<'_>| {
            !places.iter().any(|then| (then.server.id, then.role) == (place.server.id, place.role))
        };
        places.iter().for_each(&mut outdate);
        current.iter().filter(is_new).for_each(&mut outdate);
        if let Some((stand_in, Role::StandIn)) = holder {
            journal.note_copy(stand_in, key);
        }
        journal.keep_to_limit(Instant::now());
    }

    /// Makes the key stale at every place that serves it, after a write that may have reached any of them or none.
    pub fn record_failed_write(&self, key: &KeyBuf, places: &Places<'_>) {
        self.record_write(key, places, false, false);
    }

    /// Corrects a key's places by what the topology does not know. This takes locks.
    pub fn correct_places(&self, topology: &Topology, key: Key<'_>, places: &mut Places<'_>) {
        self.correct_places_with(topology, key, places, |copy| {
            self.journal.mark_stale(copy, key, None)
        });
    }

    /// The same, but the journal stays as it is: `is_stale` is told of a copy that would have been marked.
    pub fn correct_places_with(
        &self,
        topology: &Topology,
        key: Key<'_>,
        places: &mut Places<'_>,
        mut is_stale: impl FnMut(&Server),
    ) {
        for place in places.all.iter_mut().filter(|place| place.role == Role::StandIn) {
            // It may hold old copies that the journal cannot name, so it may not stand in. It may be an
            // old owner too, and has to lose the key like one.
            if place.server.may_have_stale_keys()
                && self.journal.lock().has_unlisted_stale(place.server.id, Instant::now())
            {
                place.role = Role::OldOwner;
            }
        }
        if places.old().next().is_none() {
            return;
        }
        // An old owner may be one of the copies under another name. It has no item to hand over then, so it is
        // left out. If the key is stale on it, it is stale on that copy too.
        let copies: Vec<_> = places.copies().map(|copy| copy.server).collect();
        places.all.retain(|place| {
            let is_alias = |copy: &&&Arc<Server>| {
                place.role.is_old() && self.is_same(topology, place.server, copy)
            };
            let alias = copies.iter().find(is_alias);
            if let Some(copy) = alias.filter(|_| self.journal.is_stale(place.server, key)) {
                is_stale(copy);
            }
            alias.is_none()
        });
    }

    /// Whether the stand-in may have a copy that is older than this process's last write of the key.
    ///
    /// Another proxy that was cut off earlier has written there. This one then wrote to the owner, which leaves
    /// no trace, and has now ejected it too. Such a copy has a short life, so this soon ends.
    ///
    /// It lasts for the whole outage if another proxy writes such keys to other stand-ins than this one does.
    pub fn stand_in_may_be_old(&self, key: Key<'_>, places: &Places<'_>) -> bool {
        let is_foreign = |to: Place<'_>| {
            to.role == Role::StandIn && !self.journal.lock().has_copy(to.server.id, key)
        };
        let has_other_stand_ins =
            places.passed().any(|place| place.server.has_other_stand_ins.load(SeqCst));
        (has_other_stand_ins && places.target().is_some_and(|to| to.role == Role::StandIn))
            || (places.passed().any(|place| place.has_just_gone)
                && self.has_other_proxies()
                && places.target().is_some_and(is_foreign))
    }

    /// Whether one of `layouts` puts a copy of `key` on `server`, by any name.
    pub fn is_placed<'a>(
        &self,
        topology: &Topology,
        mut layouts: impl Iterator<Item = &'a Layout>,
        key: Key<'_>,
        server: &Server,
    ) -> bool {
        layouts.any(|layout| layout.copies(key).any(|copy| self.is_same(topology, copy, server)))
    }

    /// An edit may call a server by another name, which must not have it hand its keys to itself.
    pub fn is_same(&self, topology: &Topology, one: &Server, other: &Server) -> bool {
        let location = |server: &Server| topology.peer(server.id)?.endpoint.location();
        one.id == other.id
            || location(one).is_some_and(|at| location(other) == Some(at))
            || self.identities().are_one(one.id, other.id)
    }

    /// For each request that has ended on a connection to `server`, before its client hears.
    #[inline]
    pub fn note_refusal<T>(&self, server: &Server, answered: &Answered<'_, T>) {
        if let Outcome::Refused(refusal, reply) = answered.outcome {
            self.refused(server, answered.writes.then_some(answered.key), refusal, reply.line());
        }
    }

    #[cold]
    fn refused(&self, server: &Server, written: Option<Key<'_>>, refusal: Refusal, words: &[u8]) {
        // The write may have been lost on its way through a proxy, and with `noreply` nobody is told.
        if let (Refusal::Other, Some(key)) = (refusal, written) {
            self.journal.mark_stale(server, key, None);
        }
        let bit = 1 << refusal as u8;
        if refusal != Refusal::Invalid && server.refusals_logged.fetch_or(bit, SeqCst) & bit == 0 {
            let words = words.escape_ascii().take(200).map(char::from).collect();
            self.tell(Event::Refused(server.id, words));
        }
    }

    pub fn tell(&self, event: Event) {
        // Once the pool has been removed, nobody needs to know.
        let _ = self.events.send(event);
    }

    /// Tells the control thread of an event that has an answer, and waits for that.
    pub async fn ask(&self, event: impl FnOnce(oneshot::Sender<Answer>) -> Event) -> Answer {
        let (sender, answer) = oneshot::channel();
        self.tell(event(sender));
        answer.await.unwrap_or(Err(Failure::Ejected.into()))
    }

    pub fn identities(&self) -> MutexGuard<'_, Identities> {
        self.identities.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The keys in the journal, and the bytes that they count for.
    pub fn journal_size(&self) -> (usize, usize) {
        self.journal.lock().size()
    }

    pub fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
