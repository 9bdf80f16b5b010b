//! What the fleet's jobs share: the board, and what follows from it for each server.
//!
//! Every change to the board that other jobs have to act on goes through [`Fleet::update`], which wakes them.

use std::{
    cell::{Cell, Ref, RefCell},
    collections::BTreeSet,
    sync::Arc,
    time::Duration,
};

use tokio::{sync::Notify, time::Instant};

use super::{
    changes::{Changes, Subscription},
    counts::DepartedCounts,
    own_group::OwnGroup,
    random::Random,
    server::FleetServer,
};
use crate::{
    control::member::Member,
    pool::{
        Pool,
        fleet::{Board, Id, List, ListState, OVERDUE, ProxyGroup, READ_EVERY, keys},
    },
};

pub struct Fleet {
    pool: Arc<Pool>,
    /// This pool of this process, for as long as it runs.
    pub me: Id,
    pub random: Random,
    pub is_on: Cell<bool>,
    /// The channel of the fleet's name.
    pub named: Cell<Option<Id>>,
    pub group: OwnGroup,
    pub departed_counts: DepartedCounts,
    /// Notified when a notice has been read in full, as it is after each new stamp.
    pub read_anew: Notify,
    board: RefCell<Board>,
    changes: Changes,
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
        let random = Random::new(seed);
        let (is_on, named, group, departed_counts, read_anew, board, changes) = Default::default();
        Self {
            pool,
            me: random.id(),
            random,
            is_on,
            named,
            group,
            departed_counts,
            read_anew,
            board,
            changes,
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

    /// Records that a list has come to `state`, and returns whether that is news.
    pub fn advance_list(&self, list: List, state: ListState) -> bool {
        self.merge_list(List { state, ..list })
    }

    pub fn notify(&self) {
        self.changes.notify();
    }

    /// Tells of changes to the board and to the topology.
    pub fn subscribe(&self) -> Subscription<'_> {
        self.changes.subscribe()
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
    pub fn channels(&self, member: &Member) -> BTreeSet<Id> {
        let (board, id) = (self.board(), member.in_fleet.id.get());
        let proposed = board.proposals().map(|(proposal, _)| &proposal.layout);
        let layouts = board.plan().into_iter().flat_map(|plan| plan.layouts()).chain(proposed);
        if let Some(id) = id.filter(|_| member.server.is_spare()) {
            let channels = layouts.map(keys::channel_of_addresses).chain(self.named.get());
            return channels.map(|channel| keys::channel_on_spare(channel, id)).collect();
        }
        let of_layouts = layouts.filter_map(|layout| {
            Some(keys::channel_of_layout(layout.shape, &layout.server(id?)?.name))
        });
        of_layouts.chain(self.named.get()).chain(member.in_fleet.home_channel.get()).collect()
    }

    /// The groups that may have proxies in them.
    pub fn groups(&self) -> BTreeSet<ProxyGroup> {
        let board = self.board();
        let current =
            board.plan().map(|plan| ProxyGroup { layout: plan.current.id, is_behind: false });
        board.groups().chain(current).chain(self.group.current.get()).collect()
    }

    /// The lists that wait for a server.
    pub fn lists_for(&self, server: &FleetServer) -> Vec<List> {
        self.dated_lists_for(server).into_iter().map(|(list, _)| list).collect()
    }

    /// The same, each with the time since which it has been in its present state.
    pub fn dated_lists_for(&self, server: &FleetServer) -> Vec<(List, Instant)> {
        server.id.get().map(|id| self.board().waiting_for(id).collect()).unwrap_or_default()
    }

    /// A lone proxy needs no replay of its own hints, since its journal has the same keys.
    pub fn is_private(&self, list: &List) -> bool {
        list.writer == Some(self.me) && !self.pool.has_other_proxies()
    }

    /// Whether some proxy has passed the server, and written its keys to other stand-ins than this one would.
    pub fn has_other_stand_ins(&self, server: &FleetServer) -> bool {
        let mut lists = self.lists_for(server).into_iter();
        lists.any(|list| list.spare != self.pool.topology().spare_id() && !self.is_private(&list))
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
    pub fn require_replay(&self, server: &FleetServer) {
        if let Some(id) = server.id.get() {
            self.board.borrow_mut().require_replay(id, Instant::now());
        }
    }

    /// Whether the server may serve, going by the lists of hints alone.
    pub fn clearance_of_lists(&self, server: &FleetServer) -> Clearance {
        let lists = self.lists_for(server).into_iter().filter(|list| !self.is_private(list));
        match lists.map(|list| self.board().due(list.id)).min() {
            None => Clearance::Clear,
            Some(Some(due)) if Instant::now() < due => Clearance::Until(due),
            Some(_) => Clearance::Overdue,
        }
    }

    /// The same, but a server is also overdue while the journal has dropped keys that only a replay will delete.
    pub fn clearance(&self, Member { server, in_fleet, .. }: &Member) -> Clearance {
        if server.may_have_stale_keys() && self.pool.journal.lock().dropped(server.id).is_some() {
            return Clearance::Overdue;
        }
        self.clearance_of_lists(in_fleet)
    }
}
