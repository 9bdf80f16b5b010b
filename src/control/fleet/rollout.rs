//! Stands between a pool's file and its topology: the file says what this proxy wishes for, and the fleet's
//! plan says what is in force.
//!
//! A switch has two steps. It is announced, which makes every proxy read the notices ten times a second. When
//! all have heard, it is made, and each proxy then holds back its writes to the keys that move until the others
//! must have followed. So no two proxies ever count or lock on different servers.

use std::{rc::Rc, sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::{
    sync::Mutex,
    task::spawn_local,
    time::{Instant, sleep, timeout},
};
use tracing::{info, warn};

use super::{
    census::Census,
    courier::{self, BEFORE_A_SWITCH},
    decision::{Decision, Stance, Waiting},
    guard::Guard,
    seating::Seating,
    survey::Survey,
    upkeep,
};
use crate::{
    config::{PoolConfig, ServerConfig},
    control::{
        edit::{Before, Draft, Editor},
        roster::Roster,
    },
    pool::fleet::{Camp, Description, Id, List, ListState, Plan, SPREAD, Wish, keys},
};

const TICK: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(20);
/// After a switch, the writes to keys that move wait this long for the other proxies to switch too.
const HOLD_BACK: Duration =
    BEFORE_A_SWITCH.saturating_mul(2).saturating_add(Duration::from_millis(50));
/// How long a reload waits for an edit that no other proxy holds up.
const LONE_EDIT: Duration = Duration::from_millis(3500);
/// How long a proxy that starts waits for servers that have hints to be replayed, or a notice to show.
const FIRST_REPLAY: Duration = Duration::from_millis(1500);
/// How long hints are kept for a server that has left the pool, in case it is added again.
const ORPHANED: Duration = Duration::from_hours(1);

pub struct Rollout {
    roster: Rc<Roster>,
    editor: Rc<Editor>,
    /// `None` until it has joined a fleet.
    state: Mutex<Option<State>>,
    servers: std::cell::RefCell<Vec<ServerConfig>>,
}

struct State {
    file: PoolConfig,
    layout: Description,
    /// Set while `layout` is not in force.
    waiting: Option<Waiting>,
    /// Whether the log has told of that.
    is_logged: bool,
    /// The number of the plan as it was last seen, and since when it has announced a switch.
    number: u32,
    announced_at: Option<Instant>,
    /// What the topology was last made from.
    arranged: Option<Arranged>,
    has_new_file: bool,
}

#[derive(Clone, Copy, PartialEq)]
struct Arranged {
    number: u32,
    current: Id,
    next: Option<Id>,
    is_behind: bool,
    is_own: bool,
}

impl Rollout {
    pub fn new(roster: Rc<Roster>, editor: Rc<Editor>) -> Self {
        Self { roster, editor, state: Mutex::default(), servers: Default::default() }
    }

    /// Those that the file, or discovery, last gave.
    pub fn servers(&self) -> Vec<ServerConfig> {
        self.servers.borrow().clone()
    }

    /// Applies new settings at once. A new layout is in force on return, unless other proxies hold it up.
    pub async fn apply(&self, file: PoolConfig) {
        if !file.fleet.is_on() {
            self.leave().await;
            self.servers.replace(file.servers.clone());
            return self.editor.apply(file).await;
        }
        let is_edit = {
            let mut state = self.state.lock().await;
            let is_edit = state.is_some();
            self.take_file(&mut state, file).await;
            is_edit
        };
        let in_force = async {
            while self.step().await {
                sleep(POLL).await;
            }
        };
        if is_edit {
            let _ = timeout(LONE_EDIT, in_force).await;
        }
        self.step().await;
    }

    async fn take_file(&self, state: &mut Option<State>, file: PoolConfig) {
        let (roster, fleet, now) = (&*self.roster, &self.roster.fleet, Instant::now());
        // Proxies that ask DNS for the same name are one fleet, whatever each has been told so far.
        let discovered =
            file.discovery.as_ref().map(|source| format!("\n{source} {}", file.scheme));
        let name = file.fleet.name().or(discovered.as_deref());
        fleet.named.set(name.map(keys::channel_of_name));
        fleet.is_on.set(true);
        self.servers.replace(file.servers.clone());
        let members = &self.editor.enlist(&file);
        let survey = Survey { roster, editor: &self.editor, file: &file, members };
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
        let number = fleet.board().plan().map_or(0, |plan| plan.number);
        let waiting = Some(Waiting::new(stance, now));
        let (is_logged, announced_at, arranged) = Default::default();
        let new = State {
            file,
            layout,
            waiting,
            is_logged,
            number,
            announced_at,
            arranged,
            has_new_file: true,
        };
        let state = match state.take() {
            Some(old) if old.layout == new.layout => state.insert(State {
                file: new.file,
                layout: new.layout,
                has_new_file: true,
                ..old
            }),
            Some(old) => state.insert(State {
                arranged: old.arranged,
                announced_at: old.announced_at,
                ..new
            }),
            None => state.insert(new),
        };
        if self.declare(state) {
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
        let is_held =
            || self.roster.all().iter().any(|it| it.answers() && it.post.hold.get().is_some());
        let released = async {
            while is_held() {
                sleep(POLL).await;
            }
        };
        let _ = timeout(FIRST_REPLAY, released).await;
    }

    /// Takes this proxy out of the fleet's count, so that no edit waits for it.
    pub async fn leave(&self) {
        let (mut state, fleet) = (self.state.lock().await, &self.roster.fleet);
        if state.take().is_none() {
            return;
        }
        fleet.camp.set(None);
        fleet.update(|board| board.set_own_wish(None, Instant::now()));
        let _ = timeout(TICK, courier::announce(&self.roster)).await;
        fleet.is_on.set(false);
        fleet.update(|board| std::mem::take(board).plan().is_some());
        for member in self.roster.all() {
            member.post.id.set(None);
            member.post.counts.take();
        }
        self.roster.pool.set_company(false);
        self.roster.pool.report().fleet.size = 0;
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
        let Some(state) = state.as_mut() else { return false };
        let (roster, fleet) = (&*self.roster, &self.roster.fleet);
        let mut is_news = self.declare(state);
        let census = Census::take(roster);
        if let Some(plan) = self.next_plan(state, &census) {
            is_news |= fleet.update(|board| board.advance(plan));
        }
        is_news |= self.declare(state);
        self.tidy(&census);
        upkeep::account_for_unlisted_copies(roster);
        self.arrange(state, census.is_alone).await;
        self.report(state, &census);
        if is_news {
            let roster = self.roster.clone();
            // A server that hangs must not hold up the next step.
            spawn_local(async move { courier::announce(&roster).await });
        }
        let is_announced = fleet.board().plan().is_some_and(|plan| plan.next.is_some());
        let is_unopposed =
            |waiting: &Waiting| waiting.stance != Stance::Behind && against(state, &census) == 0;
        is_announced || state.waiting.as_ref().is_some_and(is_unopposed)
    }

    /// Brings this proxy's stance up to date with the plan, and its camp and wish with that. Returns whether
    /// the others need to hear of it.
    fn declare(&self, state: &mut State) -> bool {
        let (fleet, now) = (&self.roster.fleet, Instant::now());
        let Some(plan) = fleet.board().plan().cloned() else { return false };
        let has_switched = std::mem::replace(&mut state.number, plan.number) != plan.number;
        if plan.current == state.layout {
            (state.waiting, state.is_logged) = (None, false);
        } else if has_switched || state.waiting.is_none() {
            let was = state.waiting.as_ref().map(|waiting| waiting.stance);
            let stance = match (plan.left.contains(&state.layout.id), was) {
                (_, Some(Stance::Behind)) => Stance::Behind,
                (true, _) if plan.forced => Stance::Behind,
                (false, Some(Stance::Ahead)) => Stance::Ahead,
                _ => Stance::Unsure,
            };
            state.is_logged &= was == Some(stance);
            state.waiting = Some(Waiting::new(stance, now));
        }
        state.announced_at =
            plan.next.as_ref().map(|_| state.announced_at.filter(|_| !has_switched).unwrap_or(now));
        let behind = state.is(Stance::Behind);
        let camp = Camp { layout: state.layout.id, is_behind: behind };
        let wish = state.waiting.as_ref().map(|_| Wish { layout: state.layout.clone(), behind });
        let is_first = fleet.update(|board| board.set_own_wish(wish, now));
        // Proxies that had that layout when the fleet left it may still be counted under it.
        if is_first
            && !(has_switched
                || plan.left.first() == Some(&camp.layout) && self.roster.pool.has_company())
        {
            fleet.founded.set(Some(camp));
        }
        fleet.move_to(camp) || is_first
    }

    /// The step that this proxy is to take for the fleet, if any.
    fn next_plan(&self, state: &mut State, census: &Census) -> Option<Plan> {
        let (plan, now) = (self.roster.fleet.board().plan()?.clone(), Instant::now());
        let with_handover = !state.file.handover.is_zero();
        if let Some(announced_at) = state.announced_at {
            return (census.is_alone || now >= announced_at + SPREAD)
                .then(|| plan.switched(with_handover));
        }
        let with = 1 + census.count(|camp| camp.layout == state.layout.id);
        let against = census.is_complete.then(|| against(state, census));
        match state.waiting.as_mut()?.decide(with, against, state.file.fleet_wait, now) {
            Decision::Wait => None,
            Decision::FallBehind => {
                (state.waiting, state.is_logged) = (Some(Waiting::new(Stance::Behind, now)), false);
                None
            }
            Decision::Switch { forced } => {
                let plan = plan.announcing(state.layout.clone(), forced);
                Some(if census.is_alone { plan.switched(with_handover) } else { plan })
            }
        }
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

    /// Makes the topology what the plan and the file call for.
    async fn arrange(&self, state: &mut State, is_alone: bool) {
        let (roster, fleet) = (&*self.roster, &self.roster.fleet);
        let Some(mut plan) = fleet.board().plan().cloned() else { return };
        if !roster.environment.switches_jointly {
            plan = Plan::first(state.layout.clone());
        }
        let is_next = state.is(Stance::Ahead) || plan.next.as_ref() == Some(&state.layout);
        let wanted = Arranged {
            number: plan.number,
            current: plan.current.id,
            next: Some(state.layout.id).filter(|&id| is_next && id != plan.current.id),
            is_behind: state.is(Stance::Behind),
            is_own: plan.current == state.layout,
        };
        if state.arranged == Some(wanted) && !state.has_new_file {
            return;
        }
        let seating = Seating { roster, file: &state.file, own: &state.layout };
        let draft = async |layout: &Description, may_borrow| {
            let (config, seats) = seating.seat(layout, may_borrow);
            Draft { seats, ..self.editor.draft(config).await }
        };
        let before = match state.arranged {
            // The file has another address for a server, which no other proxy needs to know.
            Some(last) if last.is_own && wanted.is_own && last.number == plan.number => Before::Own,
            Some(last) if (last.number, last.current) == (plan.number, plan.current.id) => {
                Before::Same
            }
            None if !roster.pool.config().servers.is_empty()
                && wanted.is_own
                && plan.old.is_empty() =>
            {
                Before::Own
            }
            last => {
                let mut old = Vec::new();
                for (number, layout) in &plan.old {
                    if last.is_none_or(|last| *number >= last.number) {
                        old.push((*number, draft(layout, !wanted.is_behind).await));
                    }
                }
                Before::Fleet(old)
            }
        };
        let present = draft(&plan.current, !wanted.is_behind).await;
        let next =
            if wanted.next.is_some() { Some(draft(&state.layout, false).await) } else { None };
        let topology = roster.pool.topology();
        if matches!(before, Before::Fleet(_)) && state.arranged.is_some() && !is_alone {
            // Writes to the keys that move wait for the end of this generation.
            let generation = topology.generation.clone();
            spawn_local(async move {
                sleep(HOLD_BACK).await;
                drop(generation);
            });
        }
        // A server that comes into service may have hints, and this proxy's journal knows nothing of them.
        for member in roster.all().iter().filter(|member| topology.peer(member.server.id).is_none())
        {
            let takes_over = |id: &Id| {
                let peers = topology.peers().iter().filter_map(|peer| roster.get(peer.server.id));
                peers.into_iter().any(|peer| peer.post.id.get() == Some(*id))
            };
            member.post.id.get().filter(takes_over).inspect(|&id| fleet.rely_on_hints(id));
            fleet.require_replay(&member.post);
            Guard { roster, member }.judge();
        }
        drop(topology);
        self.editor.install(present, next, before);
        (state.arranged, state.has_new_file) = (Some(wanted), false);
    }

    fn report(&self, state: &mut State, census: &Census) {
        let (pool, board) = (&self.roster.pool, self.roster.fleet.board());
        let (size, is_behind) = (1 + census.count(|_| true), state.is(Stance::Behind));
        let is_in = |camp: Camp| u64::from(self.roster.fleet.camp.get() == Some(camp));
        let count = |camp: Camp| census.count(|other| *other == camp) + is_in(camp);
        let left_behind = census.count(|camp| camp.is_behind) + u64::from(is_behind);
        // Of several edits, the one that most proxies have.
        let with_edit =
            board.wishes().filter(|(wish, _)| !wish.behind).map(|(it, _)| count(it.camp())).max();
        let waits_for = with_edit
            .filter(|&with| with > 0)
            .map(|with| (size - left_behind).saturating_sub(with));
        let mut report = pool.report();
        let fleet = &mut report.fleet;
        (fleet.size, fleet.edit_waits_for) = (size, waits_for);
        (fleet.left_behind, fleet.is_left_behind) = (left_behind, is_behind);
        fleet.hints_left = pool.hints.left.load(Relaxed);
        let proxies = against(state, census);
        if state.waiting.is_none() || state.is_logged || (proxies == 0 && !is_behind) {
            return;
        }
        state.is_logged = true;
        if is_behind {
            warn!(
                pool = state.file.name,
                "left behind: the fleet has changed its servers and this proxy's file has not, \
                so the keys that have moved to other servers are barely cached here"
            );
            report.history.record("left behind by an edit".to_owned());
        } else {
            info!(pool = state.file.name, proxies, "edit is waiting for the rest of the fleet");
            report.history.record(format!("edit is waiting for {proxies} of {size} proxies"));
        }
    }
}

impl State {
    fn is(&self, stance: Stance) -> bool {
        self.waiting.as_ref().is_some_and(|waiting| waiting.stance == stance)
    }
}

/// The proxies that an edit to this one's file waits for.
fn against(state: &State, census: &Census) -> u64 {
    census.count(|camp| !camp.is_behind && camp.layout != state.layout.id)
}
