//! What the fleet's jobs share.

use std::{
    cell::{Cell, Ref, RefCell},
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use tokio::{sync::Notify, time::Instant};

use super::{
    changes::{Changes, Subscription},
    server::FleetServer,
};
use crate::pool::{
    Pool, Server,
    fleet::{Board, Count, Id, List, ListState, OVERDUE, ProxyGroup, READ_EVERY, SPREAD, keys},
};

pub struct Fleet {
    pool: Arc<Pool>,
    /// This pool of this process, for as long as it runs.
    pub me: Id,
    pub is_on: Cell<bool>,
    /// The channel of the fleet's name.
    pub named: Cell<Option<Id>>,
    /// Where this proxy counts itself, once it has joined.
    pub group: Cell<Option<ProxyGroup>>,
    /// Until then it is counted in its last group too, or others might miss it in both.
    pub settles_at: Cell<Option<Instant>>,
    /// The group that it has last been the first to announce.
    pub founded: Cell<Option<ProxyGroup>>,
    /// What it knew of the counters on servers that have just left. It may still be in them when one returns.
    left_counts: RefCell<BTreeMap<Id, BTreeMap<ProxyGroup, Count>>>,
    /// Notified when a notice has been read in full, as it is after each new stamp.
    pub read_anew: Notify,
    board: RefCell<Board>,
    changes: Changes,
    random: RefCell<fastrand::Rng>,
}

/// Whether a server may serve, by the hints that wait for it.
#[derive(Clone, Copy, PartialEq)]
pub enum Clearance {
    Clear,
    Until(Instant),
    Overdue,
}

impl Clearance {
    /// Whether a server that is out may return. After a replay that took long, it would be out again at once.
    pub fn will_last(self) -> bool {
        match self {
            Self::Clear => true,
            Self::Until(due) => due > Instant::now() + OVERDUE / 2,
            Self::Overdue => false,
        }
    }
}

impl Fleet {
    pub fn new(pool: Arc<Pool>, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(Id::of(seed.to_le_bytes()).0);
        let (is_on, named, group, settles_at, founded, board, changes) = Default::default();
        let left_counts = RefCell::default();
        let me = Id(random.u64(..));
        Self {
            pool,
            me,
            is_on,
            named,
            group,
            settles_at,
            founded,
            left_counts,
            read_anew: Notify::new(),
            board,
            changes,
            random: random.into(),
        }
    }

    pub fn board(&self) -> Ref<'_, Board> {
        self.board.borrow()
    }

    /// Changes the board. If `change` says that it did, the jobs look at it again.
    pub fn update(&self, change: impl FnOnce(&mut Board) -> bool) -> bool {
        let is_changed = change(&mut self.board.borrow_mut());
        if is_changed {
            let board = self.board();
            let is_open = |id| board.list(id).is_some_and(|list| list.state == ListState::Open);
            self.pool.hints.retain(is_open);
            self.notify();
        }
        is_changed
    }

    /// Merges what this proxy has found out about a list into the board.
    pub fn merge_list(&self, list: List) -> bool {
        let now = Instant::now();
        self.update(|board| board.merge_list(list, Some(now), now))
    }

    /// Returns whether that is another group than before.
    pub fn move_to(&self, group: ProxyGroup) -> bool {
        let before = self.group.replace(Some(group));
        if before.is_some_and(|before| before != group) {
            self.settles_at.set(Some(Instant::now() + SPREAD));
        }
        before != Some(group)
    }

    /// For a server that is being removed.
    pub fn keep_counts(&self, post: &FleetServer) {
        let (mut left, now) = (self.left_counts.borrow_mut(), Instant::now());
        let may_exist = |count: &Count| count.age(now).as_secs() <= Count::LIFE as u64;
        left.retain(|_, counts| counts.values().any(may_exist));
        if let Some(id) = post.id.get().filter(|_| !post.counts.borrow().is_empty()) {
            left.insert(id, post.counts.take());
        }
    }

    pub fn take_counts(&self, server: Id) -> BTreeMap<ProxyGroup, Count> {
        self.left_counts.borrow_mut().remove(&server).unwrap_or_default()
    }

    pub fn notify(&self) {
        self.changes.notify();
    }

    /// Tells of changes to the board and to the topology.
    pub fn subscribe(&self) -> Subscription<'_> {
        self.changes.subscribe()
    }

    pub fn random(&self) -> Id {
        Id(self.random.borrow_mut().u64(..))
    }

    /// Up to a tenth less, so that proxies that started together do not act together.
    pub fn jittered(&self, time: Duration) -> Duration {
        time.mul_f64(1.0 - self.random.borrow_mut().f64() / 10.0)
    }

    /// How often the notices are read.
    pub fn period(&self) -> Duration {
        self.pool.config().health.interval.min(READ_EVERY)
    }

    /// The id that every item of this fleet's, whatever its layout, is named by.
    pub fn id(&self) -> Option<Id> {
        self.board().plan().map(|plan| plan.fleet)
    }

    /// The channels on a server: one for the fleet's name, and one for each layout that the server is part of.
    /// A proxy that knows any of those layouts thus finds the notice.
    pub fn channels(&self, post: &FleetServer, server: &Server) -> BTreeSet<Id> {
        let (board, id) = (self.board(), post.id.get());
        let proposed = board.proposals().map(|(proposal, _)| &proposal.layout);
        let layouts = board.plan().into_iter().flat_map(|plan| plan.layouts()).chain(proposed);
        if let Some(id) = id.filter(|_| server.is_spare) {
            let channels = layouts.map(keys::channel_of_addresses).chain(self.named.get());
            return channels.map(|channel| keys::channel_on_spare(channel, id)).collect();
        }
        let of_layouts = layouts.filter_map(|layout| {
            Some(keys::channel_of_layout(layout.shape, &layout.server(id?)?.name))
        });
        of_layouts.chain(self.named.get()).chain(post.home_channel.get()).collect()
    }

    /// The groups that may have proxies in them.
    pub fn groups(&self) -> BTreeSet<ProxyGroup> {
        let board = self.board();
        let current =
            board.plan().map(|plan| ProxyGroup { layout: plan.current.id, is_behind: false });
        board.groups().chain(current).chain(self.group.get()).collect()
    }

    /// The lists that wait for a server, each with since when it has needed what it needs.
    pub fn lists_for(&self, post: &FleetServer) -> Vec<(List, Instant)> {
        post.id.get().map(|id| self.board().waiting_for(id).collect()).unwrap_or_default()
    }

    /// A lone proxy needs no replay of its own hints, since its journal has the same keys.
    pub fn is_private(&self, list: &List) -> bool {
        list.writer == Some(self.me) && !self.pool.has_other_proxies()
    }

    /// Whether some proxy has passed the server, and written its keys to other stand-ins than this one would.
    pub fn has_other_stand_ins(&self, post: &FleetServer) -> bool {
        let mut lists = self.lists_for(post).into_iter();
        lists.any(|(list, _)| {
            list.spare != self.pool.topology().spare_id() && !self.is_private(&list)
        })
    }

    /// This proxy's journal no longer has all that it has hinted for the server, so only a replay will do.
    pub fn rely_on_hints(&self, missed: Id) {
        let lists: Vec<_> = self.board().waiting_for(missed).map(|(list, _)| list).collect();
        for list in lists {
            if list.writer == Some(self.me) {
                self.merge_list(List { writer: None, ..list });
            }
        }
    }

    /// The server is to wait for a replay of all the hints that it has now.
    pub fn require_replay(&self, post: &FleetServer) {
        if let Some(id) = post.id.get() {
            self.board.borrow_mut().require_replay(id, Instant::now());
        }
    }

    /// By the lists alone.
    pub fn clearance_of_lists(&self, post: &FleetServer) -> Clearance {
        let lists = self.lists_for(post).into_iter().filter(|(list, _)| !self.is_private(list));
        match lists.map(|(list, _)| self.board().due(list.id)).min() {
            None => Clearance::Clear,
            Some(Some(due)) if Instant::now() < due => Clearance::Until(due),
            Some(_) => Clearance::Overdue,
        }
    }

    pub fn clearance(&self, post: &FleetServer, server: &Server) -> Clearance {
        if server.may_have_stale_keys() && self.pool.journal.lock().dropped(server.id).is_some() {
            return Clearance::Overdue;
        }
        self.clearance_of_lists(post)
    }
}
