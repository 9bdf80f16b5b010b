//! Keeps a server out of service while a hint against it may be older than the promise allows.
//!
//! That is all that a proxy has to do to serve no old value. Whether anybody replays the hints decides only
//! how long the server stays out. Meanwhile this proxy leaves hints too, and uses the same stand-ins as those
//! that cannot reach the server.

use std::{mem, sync::atomic::Ordering::SeqCst, time::Duration};

use tokio::time::{Instant, timeout_at};

use crate::control::{
    context::JobContext,
    ejection,
    fleet::{server::Hold, state::Clearance},
    member::Member,
};

/// How often it looks at a journal that has overflowed.
const POLL: Duration = Duration::from_millis(50);

pub struct HintDeadline<'a> {
    pub context: &'a JobContext,
    pub member: &'a Member,
}

impl HintDeadline<'_> {
    pub async fn run(self) {
        let (mut changes, mut awaited) = (self.context.fleet.subscribe(), None);
        let mut was_replaying = false;
        loop {
            let (is_short, clearance) = (self.make_up_for_journal(&mut awaited), self.enforce());
            // A hot key that was read before its hint was replayed would be old for `hot_key_ttl` longer.
            let is_replaying = matches!(clearance, Clearance::Until(_));
            if mem::replace(&mut was_replaying, is_replaying) || is_replaying {
                self.context.pool.invalidations.invalidate_all();
            }
            let next_look = match clearance {
                Clearance::Until(due) => Some(due),
                _ => (is_short && self.member.is_healthy()).then(|| Instant::now() + POLL),
            };
            match next_look {
                Some(time) => drop(timeout_at(time, changes.changed()).await),
                None => changes.changed().await,
            }
        }
    }

    pub fn enforce(&self) -> Clearance {
        let Self { context, member } = *self;
        member
            .server
            .has_other_stand_ins
            .store(context.fleet.has_other_stand_ins(&member.in_fleet), SeqCst);
        let clearance = context.fleet.clearance(member);
        match member.in_fleet.hold.get() {
            None if clearance == Clearance::Overdue && member.is_healthy() => {
                ejection::hold_for_hints(context, member);
            }
            Some(Hold::Hints { .. }) if clearance.will_last() => ejection::release(context, member),
            _ => {}
        }
        clearance
    }

    /// Keys that the journal has dropped have hints, so a replay that begins after that deletes them. Returns
    /// whether that is still to come.
    fn make_up_for_journal(&self, awaited: &mut Option<u64>) -> bool {
        let (fleet, member @ Member { server, .. }) = (&self.context.fleet, self.member);
        let journal = &self.context.pool.journal;
        let dropped = server.may_have_stale_keys().then(|| journal.lock().dropped(server.id));
        let Some(dropped) = dropped.flatten().filter(|_| fleet.is_on.get()) else { return false };
        if awaited.replace(dropped) != Some(dropped) {
            member.in_fleet.id.get().inspect(|&id| fleet.rely_on_hints(id));
            fleet.require_replay(&member.in_fleet);
        }
        let is_replayed = fleet.clearance_of_lists(&member.in_fleet) != Clearance::Overdue;
        if is_replayed {
            journal.lock().replayed(server.id, dropped);
        }
        !is_replayed
    }
}
