//! Sees that one server's hints are replayed, by one proxy for all.
//!
//! Every proxy that reaches the server reads one item on it, a few times a second while hints wait. That item
//! is the lease, and says how far the replay has come. Whoever finds it unchanged for a while takes over. Two
//! proxies that replay at once only delete some keys twice.

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use futures_util::future::{join, join_all};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::info;

use super::{
    list_replay::{ListReplay, Outcome},
    loss::LostHints,
};
use crate::{
    control::{
        context::JobContext,
        fleet::sync::{self, NoticeSync},
        member::Member,
    },
    pool::fleet::{Id, List, ListState, hint_items::Progress, keys},
    protocol::{Error, Expiry, KeyBuf, StoreVerb},
    request::reserved::{Item, Items},
};

const STEP: Duration = Duration::from_millis(250);
/// Short enough that the next proxy has replayed before the server is overdue.
const TAKE_OVER: Duration = Duration::from_millis(600);
const LEASE_LIFE: Expiry = Expiry(2);
/// A list that has had no hint for this long is closed.
const IDLE: Duration = Duration::from_secs(3);
/// A list counts as lost when no proxy that reaches the server has reached its holder for this long.
const GIVE_UP: Duration = Duration::from_secs(10);

pub struct HintReplayer<'a> {
    context: &'a JobContext,
    member: &'a Member,
    /// The lease as it was last read, and when that read began.
    seen: Option<(Option<Progress>, Instant)>,
    /// When it was last seen to change.
    changed_at: Instant,
    /// Since when nobody has had it, and this proxy could not do all of the work.
    stuck_since: Option<Instant>,
    /// When each list last had a hint.
    used_at: BTreeMap<Id, Instant>,
    /// Since the log last told of them.
    replayed: usize,
}

impl<'a> HintReplayer<'a> {
    pub async fn run(context: &'a JobContext, member: &'a Member) {
        let mut changes = context.fleet.subscribe();
        loop {
            let (seen, stuck_since, used_at, replayed) = Default::default();
            let changed_at = Instant::now();
            let mut replayer =
                Self { context, member, seen, changed_at, stuck_since, used_at, replayed };
            while member.is_healthy() && !replayer.lists().is_empty() {
                let next = Instant::now() + context.fleet.random.jittered(STEP);
                // Whatever fails is tried again, and the server's monitor finds out why.
                let _ = replayer.step().await;
                sleep_until(next).await;
            }
            replayer.log();
            changes.changed().await;
        }
    }

    fn lists(&self) -> Vec<(List, Instant)> {
        let mut lists = self.context.fleet.dated_lists_for(&self.member.in_fleet);
        lists.retain(|(list, _)| !self.context.fleet.is_private(list));
        lists
    }

    async fn step(&mut self) -> Result<(), Error> {
        let (context, member, began) = (self.context, self.member, Instant::now());
        let ids = context.fleet.id().zip(member.in_fleet.id.get());
        let Some(key) = ids.map(|(fleet, server)| keys::replay(fleet, server)) else {
            return Ok(());
        };
        let (items, notice_sync) = (Items(context, &member.server), NoticeSync { context, member });
        // The notice is read too, or the lease's holder might hear of a new list later than those who wait for it.
        let lease =
            join(items.or_discard(&key, items.gets(&key)), notice_sync.exchange()).await.0?;
        let progress = lease.as_ref().and_then(|lease| Progress::parse(lease.value()).ok());
        let holder = progress.as_ref().map(|progress| progress.proxy);
        self.follow(progress, began);

        let is_free = holder.is_none() || self.changed_at.elapsed() > TAKE_OVER;
        if !is_free && holder != Some(context.fleet.me) {
            self.stuck_since = None;
            return Ok(());
        }
        if !self.can_do_it_all() {
            return Ok(());
        }
        if holder != Some(context.fleet.me) {
            let claim = self.progress(Vec::new(), began);
            match items.store(Item::replacing(lease.as_ref()), &key, &claim, LEASE_LIFE).await {
                Ok(false) => return Ok(()),
                // On a server that takes no lease, every proxy replays for itself.
                Ok(true) | Err(Error::Refused(_)) => {}
                Err(failure) => return Err(failure),
            }
        }
        self.work(&key).await
    }

    /// Takes note of what another proxy has replayed.
    fn follow(&mut self, progress: Option<Progress>, began: Instant) {
        let before = self.seen.replace((progress.clone(), began));
        if before.as_ref().is_some_and(|(before, _)| *before == progress) {
            return;
        }
        self.changed_at = began;
        // It was written after the last read, which is all that is known without a shared clock.
        if let (Some(progress), Some((_, read_before))) = (progress, before)
            && let Some(began) =
                read_before.checked_sub(Duration::from_millis(progress.millis.into()))
        {
            self.note_replayed(&progress.lists, began);
        }
    }

    fn note_replayed(&self, lists: &[Id], began: Instant) {
        let own: Vec<_> = self.lists().into_iter().map(|(list, _)| list.id).collect();
        self.context.fleet.update(|board| {
            own.iter().filter(|id| lists.contains(id)).for_each(|&id| board.replayed(id, began));
            !lists.is_empty()
        });
    }

    /// A proxy that is cut off from a holder leaves the work to others. Only if nobody does it are the hints
    /// on that holder given up.
    fn can_do_it_all(&mut self) -> bool {
        let is_in_reach =
            |holder| self.context.members.find(holder).is_some_and(|it| it.is_healthy());
        let mut out_of_reach = self.lists();
        out_of_reach.retain(|(list, _)| list.state == ListState::Open && !is_in_reach(list.holder));
        if out_of_reach.is_empty() {
            self.stuck_since = None;
        } else if self.stuck_since.get_or_insert_with(Instant::now).elapsed() > GIVE_UP {
            for (list, _) in out_of_reach {
                self.context.fleet.advance_list(list, ListState::Lost);
            }
            self.stuck_since = None;
        }
        self.stuck_since.is_none()
    }

    async fn work(&mut self, lease: &KeyBuf) -> Result<(), Error> {
        let (context, member, began) = (self.context, self.member, Instant::now());
        let lists = self.lists();
        self.used_at.retain(|id, _| lists.iter().any(|(list, _)| list.id == *id));
        let replay = async |&(list, _): &(List, Instant)| {
            let holder =
                context.members.find(list.holder).filter(|_| list.state == ListState::Open)?;
            let is_idle = self.used_at.get(&list.id).is_some_and(|at| at.elapsed() > IDLE);
            Some((
                list,
                ListReplay { context, missed: member, holder: &holder, list }
                    .run(is_idle)
                    .await
                    .ok()?,
            ))
        };
        let work = async {
            let outcomes = join_all(lists.iter().map(replay)).await;
            (outcomes, LostHints { context, member }.recover(&lists).await)
        };
        let (outcomes, recovered) = tokio::select! {
            biased;
            done = work => done,
            never = self.keep_lease(lease) => match never {},
        };
        let (mut clear, mut is_news) = (Vec::new(), recovered.unwrap_or(false));
        for (list, outcome) in outcomes.into_iter().flatten() {
            let state = match outcome {
                Outcome::Lost => ListState::Lost,
                Outcome::Replayed { keys, is_closed } => {
                    let used_at = self.used_at.entry(list.id).or_insert(began);
                    *used_at = if keys > 0 { began } else { *used_at };
                    self.replayed += keys;
                    context.pool.report().fleet.hints_replayed += keys as u64;
                    clear.push(list.id);
                    if is_closed { ListState::Closed } else { ListState::Open }
                }
            };
            is_news |= context.fleet.advance_list(list, state);
        }
        if !member.is_up() {
            self.log();
        }
        self.note_replayed(&clear, began);
        let progress = self.progress(clear, began);
        let items = Items(context, &member.server);
        let reported = items.store(StoreVerb::Set, lease, &progress, LEASE_LIFE).await;
        if is_news {
            sync::announce(context).await;
        }
        reported.map(drop)
    }

    async fn keep_lease(&self, lease: &KeyBuf) -> Infallible {
        loop {
            sleep(STEP).await;
            let alive = self.progress(Vec::new(), Instant::now());
            let items = Items(self.context, &self.member.server);
            let _ = items.store(StoreVerb::Set, lease, &alive, LEASE_LIFE).await;
        }
    }

    fn progress(&self, lists: Vec<Id>, began: Instant) -> Vec<u8> {
        let millis = u32::try_from(began.elapsed().as_millis() + 1).unwrap_or(u32::MAX);
        Progress {
            proxy: self.context.fleet.me,
            beat: self.context.fleet.random.id(),
            lists,
            millis,
        }
        .to_bytes()
    }

    fn log(&mut self) {
        let keys = std::mem::take(&mut self.replayed);
        if keys > 0 {
            info!(
                pool = self.context.pool.name(),
                server = self.member.label(),
                keys,
                "hints replayed"
            );
        }
    }
}
