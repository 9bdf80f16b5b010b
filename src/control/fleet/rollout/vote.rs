//! This proxy's part in choosing the fleet's layout: it declares what its file has, and takes the fleet's next
//! step when that is due.
//!
//! A switch has two steps. It is announced, which makes every proxy read the notices ten times a second. When
//! all have heard, it is made.

use std::sync::atomic::Ordering::Relaxed;

use tokio::time::Instant;
use tracing::{info, warn};

use super::decision::{Decision, FileStatus, Waiting};
use crate::{
    config::PoolConfig,
    control::{
        context::JobContext,
        fleet::{census::Census, state::Fleet},
    },
    pool::fleet::{Description, Plan, Proposal, ProxyGroup, SPREAD},
};

const LEFT_BEHIND: &str = "left behind: the fleet has changed its servers and this proxy's file has not, \
    so the keys that have moved to other servers are barely cached here";

pub struct Vote {
    pub file: PoolConfig,
    pub layout: Description,
    /// Set while `layout` is not in force.
    waiting: Option<Waiting>,
    /// Whether the log has told of that.
    is_logged: bool,
    /// The number of the plan as it was last seen, and since when it has announced a switch.
    number: u32,
    announced_at: Option<Instant>,
}

impl Vote {
    /// It takes `status` if `layout` is not in force.
    pub fn new(fleet: &Fleet, file: PoolConfig, layout: Description, status: FileStatus) -> Self {
        let number = fleet.board().plan().map_or(0, |plan| plan.number);
        let waiting = Some(Waiting::new(status, Instant::now()));
        Self { file, layout, waiting, is_logged: false, number, announced_at: None }
    }

    pub fn with_file(self, file: PoolConfig, layout: Description) -> Self {
        if layout == self.layout {
            return Self { file, layout, ..self };
        }
        let waiting = Some(Waiting::new(FileStatus::Ahead, Instant::now()));
        Self { file, layout, waiting, is_logged: false, ..self }
    }

    pub fn is(&self, status: FileStatus) -> bool {
        self.waiting.as_ref().is_some_and(|waiting| waiting.status == status)
    }

    /// Whether its layout waits, and for no other proxy.
    pub fn is_unopposed(&self, census: &Census) -> bool {
        self.waiting.is_some() && !self.is(FileStatus::Behind) && self.against(census) == 0
    }

    /// When it heard that the fleet is to switch to its layout, with no proxy holding out.
    pub fn agreed_at(&self, plan: &Plan) -> Option<Instant> {
        self.announced_at.filter(|_| !plan.forced && plan.next.as_ref() == Some(&self.layout))
    }

    fn against(&self, census: &Census) -> u64 {
        census.count(|group| !group.is_behind && group.layout != self.layout.id)
    }

    /// Brings its status up to date with the plan, and its group and proposal with that. Returns whether the others
    /// need to hear of it.
    pub fn declare(&mut self, context: &JobContext) -> bool {
        let (fleet, now) = (&context.fleet, Instant::now());
        let Some(plan) = fleet.board().plan().cloned() else { return false };
        let has_switched = std::mem::replace(&mut self.number, plan.number) != plan.number;
        if plan.current == self.layout {
            (self.waiting, self.is_logged) = (None, false);
        } else if has_switched || self.waiting.is_none() {
            let was = self.waiting.as_ref().map(|waiting| waiting.status);
            let status = match (plan.left.contains(&self.layout.id), was) {
                (_, Some(FileStatus::Behind)) => FileStatus::Behind,
                (true, _) if plan.forced => FileStatus::Behind,
                (false, Some(FileStatus::Ahead)) => FileStatus::Ahead,
                _ => FileStatus::Unsure,
            };
            self.is_logged &= was == Some(status);
            self.waiting = Some(Waiting::new(status, now));
        }
        let announced_at = self.announced_at.filter(|_| !has_switched).unwrap_or(now);
        self.announced_at = plan.next.as_ref().map(|_| announced_at);
        let behind = self.is(FileStatus::Behind);
        let group = ProxyGroup { layout: self.layout.id, is_behind: behind };
        let proposal =
            self.waiting.as_ref().map(|_| Proposal { layout: self.layout.clone(), behind });
        let is_first = fleet.update(|board| board.set_own_proposal(proposal, now));
        // Proxies that had that layout when the fleet left it may still be counted under it.
        let was_in_force =
            plan.left.first() == Some(&group.layout) && context.pool.has_other_proxies();
        if is_first && !has_switched && !was_in_force {
            fleet.group.founded.set(Some(group));
        }
        fleet.group.move_to(group) || is_first
    }

    /// The step that this proxy is to take for the fleet, if any.
    pub fn next_plan(&mut self, fleet: &Fleet, census: &Census) -> Option<Plan> {
        let (plan, now) = (fleet.board().plan()?.clone(), Instant::now());
        let with_handover = !self.file.handover.is_zero();
        if let Some(announced_at) = self.announced_at {
            let have_all_heard = census.is_alone || now >= announced_at + SPREAD;
            return have_all_heard.then(|| plan.switched(with_handover));
        }
        let with = 1 + census.count(|group| group.layout == self.layout.id);
        let against = census.is_complete.then(|| self.against(census));
        match self.waiting.as_mut()?.decide(with, against, self.file.fleet_wait, now) {
            Decision::Wait => None,
            Decision::FallBehind => {
                (self.waiting, self.is_logged) =
                    (Some(Waiting::new(FileStatus::Behind, now)), false);
                None
            }
            Decision::Switch { forced } => {
                let plan = plan.announcing(self.layout.clone(), forced);
                Some(if census.is_alone { plan.switched(with_handover) } else { plan })
            }
        }
    }

    /// Tells operators how the fleet stands.
    pub fn report(&mut self, context: &JobContext, census: &Census) {
        let (pool, board) = (&context.pool, context.fleet.board());
        let (size, is_behind) = (1 + census.count(|_| true), self.is(FileStatus::Behind));
        let is_in = |group: ProxyGroup| u64::from(context.fleet.group.current.get() == Some(group));
        let count = |group: ProxyGroup| census.count(|other| *other == group) + is_in(group);
        let left_behind = census.count(|group| group.is_behind) + u64::from(is_behind);
        // Of several edits, the one that most proxies have.
        let edits = board.proposals().filter(|(proposal, _)| !proposal.behind);
        let with_edit =
            edits.map(|(proposal, _)| count(proposal.group())).max().filter(|&with| with > 0);
        let mut report = pool.report();
        let fleet = &mut report.fleet;
        fleet.edit_waits_for = with_edit.map(|with| (size - left_behind).saturating_sub(with));
        (fleet.size, fleet.left_behind, fleet.is_left_behind) = (size, left_behind, is_behind);
        fleet.is_file_waiting = self.waiting.is_some();
        fleet.hints_left = pool.hints.left.load(Relaxed);
        if self.waiting.is_none() || self.is_logged || self.is_unopposed(census) {
            return;
        }
        self.is_logged = true;
        if is_behind {
            warn!(pool = self.file.name, "{LEFT_BEHIND}");
            report.history.record("left behind by an edit".to_owned());
        } else {
            let proxies = self.against(census);
            info!(pool = self.file.name, proxies, "edit is waiting for the rest of the fleet");
            report.history.record("edit is waiting for the rest of the fleet".to_owned());
        }
    }
}
