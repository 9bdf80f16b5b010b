//! Stands between a pool's file and its topology: the file says what this proxy proposes (`vote`), and the
//! fleet's plan says what is in force (`installer`).

mod addresses;
mod decision;
mod finder;
pub mod installer;
mod vote;

use std::{cell::RefCell, rc::Rc, time::Duration};

use tokio::{
    sync::Mutex,
    task::spawn_local,
    time::{Instant, sleep, timeout},
};

use self::{decision::FileStatus, finder::FleetFinder, installer::Installer, vote::Vote};
use super::{
    alone_marker::AloneMarker,
    census::{Census, FRESH},
    hints::{deadline::HintDeadline, upkeep},
    sync,
};
use crate::{
    config::{PoolConfig, ServerConfig},
    control::{context::JobContext, edit::Editor, membership::Membership},
    pool::fleet::{List, ListState, Plan, Proposal, ProxyGroup, SPREAD, keys},
};

const TICK: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(20);
/// How long a reload waits for an edit that no other proxy holds up.
const LONE_EDIT: Duration = Duration::from_millis(3500);
/// How long a proxy that starts waits for servers that have hints to be replayed, or a notice to show.
const FIRST_REPLAY: Duration = Duration::from_millis(1500);
/// How long hints are kept for a server that has left the pool, in case it is added again.
const ORPHANED: Duration = Duration::from_hours(1);

pub struct Rollout {
    context: Rc<JobContext>,
    membership: Rc<Membership>,
    editor: Editor,
    /// `None` until it has joined a fleet.
    state: Mutex<Option<(Vote, Installer)>>,
    servers: RefCell<Vec<ServerConfig>>,
}

impl Rollout {
    pub fn new(context: Rc<JobContext>, membership: Rc<Membership>) -> Self {
        let editor = Editor::new(context.clone(), membership.clone());
        Self { context, membership, editor, state: Mutex::default(), servers: Default::default() }
    }

    /// Those that the file, or discovery, last gave.
    pub fn servers(&self) -> Vec<ServerConfig> {
        self.servers.borrow().clone()
    }

    /// Applies new settings at once. A new layout is in force on return, unless other proxies hold it up.
    pub async fn apply(&self, file: PoolConfig) {
        // The fleet hears of the file only when this proxy is ready to switch to it.
        if let Some(summary) = self.editor.prepare(file.clone()).await {
            summary.until_ready().await;
        }
        if !file.fleet.is_on() {
            self.leave().await;
            self.servers.replace(file.servers.clone());
            return self.editor.apply(file).await;
        }
        self.take_file(&mut *self.state.lock().await, file).await;
        // A proxy that starts waits too. Another that has yet to count it takes itself to be alone, and switches
        // unannounced, so the two would count and lock on different servers until this one next read a notice.
        let in_force = async {
            while self.step().await {
                sleep(POLL).await;
            }
        };
        let _ = timeout(LONE_EDIT, in_force).await;
        self.step().await;
    }

    async fn take_file(&self, state: &mut Option<(Vote, Installer)>, file: PoolConfig) {
        let (context, fleet) = (&*self.context, &self.context.fleet);
        // Proxies that ask DNS for the same name are one fleet, whatever each has been told so far.
        let discovered =
            file.discovery.as_ref().map(|source| format!("\n{source} {}", file.scheme));
        let name = file.fleet.name().or(discovered.as_deref());
        fleet.named.set(name.map(keys::channel_of_name));
        fleet.is_on.set(true);
        self.servers.replace(file.servers.clone());
        let members = &self.membership.add_file_servers(&file);
        let finder = FleetFinder { context, membership: &self.membership, file: &file, members };
        let (layout, status) = match state {
            Some(_) => (finder.edit().await, FileStatus::Ahead),
            None => {
                let (layout, is_read) = finder.join().await;
                if fleet.id().is_none() {
                    fleet.group.founded.set(
                        Some(ProxyGroup { layout: layout.id, is_behind: false })
                            .filter(|_| is_read),
                    );
                    fleet.update(|board| board.advance(Plan::first(layout.clone())));
                }
                let is_left =
                    fleet.board().plan().is_some_and(|plan| plan.left.contains(&layout.id));
                (layout, if is_left { FileStatus::Unsure } else { FileStatus::Ahead })
            }
        };
        let (vote, installer) = match state.take() {
            Some((vote, installer)) => state.insert((vote.with_file(file, layout), installer)),
            None => state.insert((Vote::new(fleet, file, layout, status), Installer::default())),
        };
        installer.has_new_file = true;
        if vote.declare(context) {
            let _ = timeout(SPREAD, sync::announce(context)).await;
        }
    }

    /// Returns when the servers can serve that are only waiting for the fleet, or after a short while.
    pub async fn joined(&self) {
        // Discovery may be in the middle of it.
        if !self.servers.borrow().is_empty() {
            let mut topology = self.context.pool.subscribe();
            let _ = topology.wait_for(|topology| !topology.present().is_empty()).await;
        }
        if self.context.pool.has_other_proxies() {
            // A proxy that took itself to be alone may have switched just as this one was counted.
            sleep(FRESH * 3 / 2).await;
            let _ = timeout(TICK, sync::announce(&self.context)).await;
            self.step().await;
            if self.context.pool.config().copies() > 1 {
                AloneMarker { context: &self.context }.outwait_another().await;
            }
        }
        let is_held = || {
            self.context
                .members
                .all()
                .iter()
                .any(|it| it.answers() && it.in_fleet.hold.get().is_some())
        };
        let released = async {
            while is_held() {
                sleep(POLL).await;
            }
        };
        let _ = timeout(FIRST_REPLAY, released).await;
    }

    /// For a process that has been suspended. The fleet may have changed its layout, or left hints, without it.
    pub async fn catch_up(&self) {
        sync::announce(&self.context).await;
        self.step().await;
        self.context
            .members
            .all()
            .iter()
            .for_each(|member| _ = HintDeadline { context: &self.context, member }.enforce());
    }

    /// Takes this proxy out of the fleet's count, so that no edit waits for it.
    pub async fn leave(&self) {
        let (mut state, fleet) = (self.state.lock().await, &self.context.fleet);
        if state.take().is_none() {
            return;
        }
        fleet.group.current.set(None);
        self.context.pool.sole_proxy.end();
        fleet.update(|board| board.set_own_proposal(None, Instant::now()));
        let _ = timeout(TICK, sync::announce(&self.context)).await;
        fleet.is_on.set(false);
        fleet.update(|board| std::mem::take(board).plan().is_some());
        self.context.members.own().iter().for_each(|member| member.in_fleet.id.set(None));
        self.context.members.all().iter().for_each(|member| drop(member.counts.by_group.take()));
        self.context.pool.set_has_other_proxies(false);
        let report = &mut self.context.pool.report().fleet;
        (report.size, report.is_file_waiting) = (0, false);
    }

    pub async fn run(self: Rc<Self>) {
        let mut changes = self.context.fleet.subscribe();
        loop {
            let is_about_to_switch = self.step().await;
            let _ = timeout(if is_about_to_switch { POLL } else { TICK }, changes.changed()).await;
        }
    }

    /// Acts on the board as it is. Returns whether the file's layout is to be in force in a moment.
    async fn step(&self) -> bool {
        let mut state = self.state.lock().await;
        let Some((vote, installer)) = state.as_mut() else { return false };
        let (context, fleet) = (&*self.context, &self.context.fleet);
        let mut is_news = vote.declare(context);
        let census = Census::take(context);
        if let Some(plan) = vote.next_plan(fleet, &census) {
            is_news |= fleet.update(|board| board.advance(plan));
        }
        is_news |= vote.declare(context);
        self.tidy(&census);
        upkeep::account_for_unlisted_copies(context);
        if is_news {
            let context = self.context.clone();
            // A server that hangs must not hold up the next step.
            spawn_local(async move { sync::announce(&context).await });
        }
        installer.install(context, &self.editor, vote, census.is_alone).await;
        vote.report(context, &census);
        let is_announced = fleet.board().plan().is_some_and(|plan| plan.next.is_some());
        is_announced || vote.is_unopposed(&census)
    }

    /// Takes off the board what is over.
    fn tidy(&self, census: &Census) {
        let (fleet, now) = (&self.context.fleet, Instant::now());
        let (over, orphans) = {
            let board = fleet.board();
            let Some(plan) = board.plan() else { return };
            let is_over = |(proposal, since): &&(Proposal, Instant)| {
                let is_given_up =
                    census.is_complete && census.count(|group| *group == proposal.group()) == 0;
                proposal.layout == plan.current || (is_given_up && now >= *since + SPREAD)
            };
            let is_orphan = |(list, since): &(List, Instant)| {
                now >= *since + ORPHANED
                    && plan.layouts().all(|it| it.server(list.missed).is_none())
            };
            let over: Vec<_> =
                board.proposals().filter(is_over).map(|(proposal, _)| proposal.group()).collect();
            (over, board.waiting().filter(is_orphan).collect::<Vec<_>>())
        };
        for (list, _) in orphans {
            fleet.advance_list(list, ListState::Closed);
        }
        fleet.update(|board| {
            over.into_iter().for_each(|group| board.drop_proposal(group, now));
            board.tidy(now);
            false
        });
    }
}
