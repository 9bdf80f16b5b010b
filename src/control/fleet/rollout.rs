//! Stands between a pool's file and its topology: the file says what this proxy wishes for (`vote`), and the
//! fleet's plan says what is in force (`arranger`).

use std::{cell::RefCell, rc::Rc, time::Duration};

use tokio::{
    sync::Mutex,
    task::spawn_local,
    time::{Instant, sleep, timeout},
};

use super::{
    arranger::Arranger,
    census::{Census, FRESH},
    courier,
    decision::Stance,
    guard::Guard,
    loner::Loner,
    survey::Survey,
    upkeep,
    vote::Vote,
};
use crate::{
    config::{PoolConfig, ServerConfig},
    control::{edit::Editor, membership::Membership, roster::Roster},
    pool::fleet::{Camp, List, ListState, Plan, SPREAD, Wish, keys},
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
    roster: Rc<Roster>,
    membership: Rc<Membership>,
    editor: Editor,
    /// `None` until it has joined a fleet.
    state: Mutex<Option<(Vote, Arranger)>>,
    servers: RefCell<Vec<ServerConfig>>,
}

impl Rollout {
    pub fn new(roster: Rc<Roster>, membership: Rc<Membership>) -> Self {
        let editor = Editor::new(roster.clone(), membership.clone());
        Self { roster, membership, editor, state: Mutex::default(), servers: Default::default() }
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

    async fn take_file(&self, state: &mut Option<(Vote, Arranger)>, file: PoolConfig) {
        let (roster, fleet) = (&*self.roster, &self.roster.fleet);
        // Proxies that ask DNS for the same name are one fleet, whatever each has been told so far.
        let discovered =
            file.discovery.as_ref().map(|source| format!("\n{source} {}", file.scheme));
        let name = file.fleet.name().or(discovered.as_deref());
        fleet.named.set(name.map(keys::channel_of_name));
        fleet.is_on.set(true);
        self.servers.replace(file.servers.clone());
        let members = &self.membership.enlist(&file);
        let survey = Survey { roster, membership: &self.membership, file: &file, members };
        let (layout, stance) = match state {
            Some(_) => (survey.edit().await, Stance::Ahead),
            None => {
                let (layout, is_read) = survey.join().await;
                if fleet.id().is_none() {
                    fleet.founded.set(
                        Some(Camp { layout: layout.id, is_behind: false }).filter(|_| is_read),
                    );
                    fleet.update(|board| board.advance(Plan::first(layout.clone())));
                }
                let is_left =
                    fleet.board().plan().is_some_and(|plan| plan.left.contains(&layout.id));
                (layout, if is_left { Stance::Unsure } else { Stance::Ahead })
            }
        };
        let (vote, arranger) = match state.take() {
            Some((vote, arranger)) => state.insert((vote.with_file(file, layout), arranger)),
            None => state.insert((Vote::new(fleet, file, layout, stance), Arranger::default())),
        };
        arranger.has_new_file = true;
        if vote.declare(roster) {
            let _ = timeout(SPREAD, courier::announce(roster)).await;
        }
    }

    /// Returns when the servers can serve that are only waiting for the fleet, or after a short while.
    pub async fn joined(&self) {
        // Discovery may be in the middle of it.
        if !self.servers.borrow().is_empty() {
            let mut topology = self.roster.pool.subscribe();
            let _ = topology.wait_for(|topology| !topology.present().is_empty()).await;
        }
        if self.roster.pool.has_company() {
            // A proxy that took itself to be alone may have switched just as this one was counted.
            sleep(FRESH * 3 / 2).await;
            let _ = timeout(TICK, courier::announce(&self.roster)).await;
            self.step().await;
            if self.roster.pool.config().copies() > 1 {
                Loner { roster: &self.roster }.outwait_another().await;
            }
        }
        let is_held =
            || self.roster.all().iter().any(|it| it.answers() && it.post.hold.get().is_some());
        let released = async {
            while is_held() {
                sleep(POLL).await;
            }
        };
        let _ = timeout(FIRST_REPLAY, released).await;
    }

    /// For a process that has been suspended. The fleet may have changed its layout, or left hints, without it.
    pub async fn catch_up(&self) {
        courier::announce(&self.roster).await;
        self.step().await;
        self.roster
            .all()
            .iter()
            .for_each(|member| _ = Guard { roster: &self.roster, member }.judge());
    }

    /// Takes this proxy out of the fleet's count, so that no edit waits for it.
    pub async fn leave(&self) {
        let (mut state, fleet) = (self.state.lock().await, &self.roster.fleet);
        if state.take().is_none() {
            return;
        }
        fleet.camp.set(None);
        self.roster.pool.solitude.end();
        fleet.update(|board| board.set_own_wish(None, Instant::now()));
        let _ = timeout(TICK, courier::announce(&self.roster)).await;
        fleet.is_on.set(false);
        fleet.update(|board| std::mem::take(board).plan().is_some());
        self.roster.own().iter().for_each(|member| member.post.id.set(None));
        self.roster.all().iter().for_each(|member| drop(member.post.counts.take()));
        self.roster.pool.set_company(false);
        let report = &mut self.roster.pool.report().fleet;
        (report.size, report.is_file_waiting) = (0, false);
    }

    pub async fn run(self: Rc<Self>) {
        let mut changes = self.roster.fleet.subscribe();
        loop {
            let is_about_to_switch = self.step().await;
            let _ = timeout(if is_about_to_switch { POLL } else { TICK }, changes.changed()).await;
        }
    }

    /// Acts on the board as it is. Returns whether the file's layout is to be in force in a moment.
    async fn step(&self) -> bool {
        let mut state = self.state.lock().await;
        let Some((vote, arranger)) = state.as_mut() else { return false };
        let (roster, fleet) = (&*self.roster, &self.roster.fleet);
        let mut is_news = vote.declare(roster);
        let census = Census::take(roster);
        if let Some(plan) = vote.next_plan(fleet, &census) {
            is_news |= fleet.update(|board| board.advance(plan));
        }
        is_news |= vote.declare(roster);
        self.tidy(&census);
        upkeep::account_for_unlisted_copies(roster);
        if is_news {
            let roster = self.roster.clone();
            // A server that hangs must not hold up the next step.
            spawn_local(async move { courier::announce(&roster).await });
        }
        arranger.arrange(roster, &self.editor, vote, census.is_alone).await;
        vote.report(roster, &census);
        let is_announced = fleet.board().plan().is_some_and(|plan| plan.next.is_some());
        is_announced || vote.is_unopposed(&census)
    }

    /// Takes off the board what is over.
    fn tidy(&self, census: &Census) {
        let (fleet, now) = (&self.roster.fleet, Instant::now());
        let (over, orphans) = {
            let board = fleet.board();
            let Some(plan) = board.plan() else { return };
            let is_over = |(wish, since): &&(Wish, Instant)| {
                let is_given_up =
                    census.is_complete && census.count(|camp| *camp == wish.camp()) == 0;
                wish.layout == plan.current || (is_given_up && now >= *since + SPREAD)
            };
            let is_orphan = |(list, since): &(List, Instant)| {
                now >= *since + ORPHANED && plan.layouts().all(|it| it.seat(list.missed).is_none())
            };
            let over: Vec<_> =
                board.wishes().filter(is_over).map(|(wish, _)| wish.camp()).collect();
            (over, board.waiting().filter(is_orphan).collect::<Vec<_>>())
        };
        for (list, _) in orphans {
            fleet.post(List { state: ListState::Closed, ..list });
        }
        fleet.update(|board| {
            over.into_iter().for_each(|camp| board.drop_wish(camp, now));
            board.tidy(now);
            false
        });
    }
}
