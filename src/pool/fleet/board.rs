//! All that one proxy knows of its fleet: the merge of every notice that it has read, and its own news.
//!
//! A notice can be evicted or flushed at any time. Each proxy compares every copy with its board, and writes
//! again any copy that knows less.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    Id, List, ListState, Notice, OVERDUE, Plan, Proposal, ProxyGroup, SPREAD,
    notice::{MAX_LISTS, MAX_PROPOSALS},
};

/// A list that has ended stays in the notice for this long, so that every proxy hears of its end.
const MENTIONED_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Board {
    plan: Option<Plan>,
    /// Each with when it was first seen.
    proposals: BTreeMap<ProxyGroup, (Proposal, Instant)>,
    own_proposal: Option<ProxyGroup>,
    /// Proposals that were dropped a moment ago, perhaps just as a proxy took one up.
    dropped: BTreeMap<ProxyGroup, Instant>,
    lists: BTreeMap<Id, Entry>,
    /// Each list by the server that it is for.
    by_server: BTreeSet<(Id, Id)>,
    /// Lists that ended a while ago. A server that was away may still say that they are open.
    ended: VecDeque<Id>,
}

struct Entry {
    list: List,
    /// When its state last changed.
    since: Instant,
    /// None of its hints that wait is older than this.
    clear_as_of: Option<Instant>,
    /// A replay that began before this does not count.
    not_before: Option<Instant>,
}

impl Board {
    pub fn plan(&self) -> Option<&Plan> {
        self.plan.as_ref()
    }

    /// Merges a copy of the notice, and returns whether it had anything new. `read_before` is when the same server
    /// was last read: a list that is new now had no hints then.
    pub fn learn(&mut self, notice: &Notice, read_before: Option<Instant>, now: Instant) -> bool {
        let mut is_news = self.advance(notice.plan.clone());
        for proposal in &notice.proposals {
            if self.proposals.len() < MAX_PROPOSALS - 1
                && !self.proposals.contains_key(&proposal.group())
            {
                self.proposals.insert(proposal.group(), (proposal.clone(), now));
                is_news = true;
            }
        }
        for &list in &notice.lists {
            is_news |= self.merge_list(list, read_before, now);
        }
        is_news
    }

    /// Takes the plan if it has come further, and returns whether it has.
    pub fn advance(&mut self, plan: Plan) -> bool {
        let is_further = self.plan.as_ref().is_none_or(|known| plan.is_further_than(known));
        if is_further {
            self.plan = Some(plan);
        }
        is_further
    }

    /// Merges in what is known of a list. If it is new, it had no hint at `empty_at`.
    pub fn merge_list(&mut self, mut list: List, empty_at: Option<Instant>, now: Instant) -> bool {
        if let Some(entry) = self.lists.get_mut(&list.id) {
            let merged = entry.list.merged(list);
            if merged.need() != entry.list.need() {
                entry.since = now;
            }
            return std::mem::replace(&mut entry.list, merged) != merged;
        }
        if self.ended.contains(&list.id) {
            if list.need().is_none() {
                return false;
            }
            list.state = ListState::Closed;
        }
        if self.lists.len() >= MAX_LISTS {
            self.forget_ended(|_| true);
        }
        let entry = Entry { list, since: now, clear_as_of: empty_at, not_before: None };
        self.lists.len() < MAX_LISTS && {
            self.lists.insert(list.id, entry);
            self.by_server.insert((list.missed, list.id))
        }
    }

    /// Whether a copy lacks something that others need, or keeps something that is over.
    pub fn is_news_to(&self, copy: &Notice) -> bool {
        let has_proposal = |group| copy.proposals.iter().any(|proposal| proposal.group() == group);
        let copied: BTreeMap<_, _> = copy.lists.iter().map(|list| (list.id, list)).collect();
        // That a list has ended is no news to a copy that has never heard of it, or has dropped it. Otherwise
        // proxies that had started at different times would add and drop it in turns.
        let lacks = |Entry { list, .. }: &Entry| match copied.get(&list.id) {
            Some(&copied) => copied != list,
            None => list.need().is_some(),
        };
        self.plan.as_ref().is_some_and(|plan| plan.is_further_than(&copy.plan))
            || self.own_proposal.is_some_and(|group| !has_proposal(group))
            || copy.proposals.iter().any(|proposal| !self.proposals.contains_key(&proposal.group()))
            || self.lists.values().any(lacks)
            || copied.keys().any(|id| !self.lists.contains_key(id))
    }

    pub fn notice_for(&self, server: Id) -> Option<Notice> {
        Some(Notice {
            server,
            plan: self.plan.clone()?,
            proposals: self.proposals().map(|(proposal, _)| proposal.clone()).collect(),
            lists: self.lists.values().map(|entry| entry.list).collect(),
        })
    }

    /// Each with when it was first seen.
    pub fn proposals(&self) -> impl Iterator<Item = &(Proposal, Instant)> {
        self.proposals.values()
    }

    pub fn has_own_proposal(&self) -> bool {
        self.own_proposal.is_some_and(|group| !group.is_behind)
    }

    /// Returns whether nobody had made that proposal.
    pub fn set_own_proposal(&mut self, proposal: Option<Proposal>, now: Instant) -> bool {
        self.own_proposal = proposal.as_ref().map(Proposal::group);
        let Some(proposal) =
            proposal.filter(|proposal| !self.proposals.contains_key(&proposal.group()))
        else {
            return false;
        };
        if self.proposals.len() == MAX_PROPOSALS {
            self.proposals.pop_first();
        }
        self.proposals.insert(proposal.group(), (proposal, now)).is_none()
    }

    /// For a proposal that nobody has any more, or that is in force.
    pub fn drop_proposal(&mut self, group: ProxyGroup, now: Instant) {
        if self.own_proposal != Some(group) && self.proposals.remove(&group).is_some() {
            self.dropped.insert(group, now);
        }
    }

    /// Those that proxies may be in whose file is not in force.
    pub fn groups(&self) -> impl Iterator<Item = ProxyGroup> {
        self.proposals.keys().chain(self.dropped.keys()).copied()
    }

    pub fn list(&self, id: Id) -> Option<List> {
        self.lists.get(&id).map(|entry| entry.list)
    }

    /// The lists that something has yet to be done about, each with since when.
    pub fn waiting(&self) -> impl Iterator<Item = (List, Instant)> {
        let all = self.lists.values().map(|entry| (entry.list, entry.since));
        all.filter(|(list, _)| list.need().is_some())
    }

    /// Those of them that are for one server.
    pub fn waiting_for(&self, missed: Id) -> impl Iterator<Item = (List, Instant)> {
        let ids = self.by_server.range((missed, Id(0))..=(missed, Id(u64::MAX)));
        let all =
            ids.filter_map(|(_, id)| self.lists.get(id)).map(|entry| (entry.list, entry.since));
        all.filter(|(list, _)| list.need().is_some())
    }

    /// When the list's server has to stop serving, unless a replay puts that off. `None` is at once.
    pub fn due(&self, id: Id) -> Option<Instant> {
        let entry = self.lists.get(&id).filter(|entry| entry.list.state == ListState::Open)?;
        Some(entry.clear_as_of? + OVERDUE)
    }

    /// A replay that `began` then has left the list with no older hint.
    pub fn replayed(&mut self, id: Id, began: Instant) {
        if let Some(entry) = self.lists.get_mut(&id)
            && entry.not_before <= Some(began)
        {
            entry.clear_as_of = entry.clear_as_of.max(Some(began));
        }
    }

    /// The server is not to serve before all the hints that it has now are replayed.
    pub fn require_replay(&mut self, missed: Id, now: Instant) {
        for entry in self.lists.values_mut().filter(|entry| entry.list.missed == missed) {
            (entry.clear_as_of, entry.not_before) = (None, Some(now));
        }
    }

    /// Stops mentioning the lists whose end everybody has heard of.
    pub fn tidy(&mut self, now: Instant) {
        self.dropped.retain(|_, since| now < *since + 4 * SPREAD);
        self.forget_ended(|since| now >= since + MENTIONED_FOR);
    }

    fn forget_ended(&mut self, is_old: impl Fn(Instant) -> bool) {
        let is_over =
            |_: &Id, entry: &mut Entry| entry.list.need().is_none() && is_old(entry.since);
        for (id, entry) in self.lists.extract_if(.., is_over) {
            self.by_server.remove(&(entry.list.missed, id));
            self.ended.truncate(MAX_LISTS - 1);
            self.ended.push_front(id);
        }
    }
}
