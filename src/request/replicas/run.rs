//! A client's command for a key with several copies. It is answered once every copy that can be reached agrees
//! with the first, and every other has a hint.

use std::time::SystemTime;

use futures_util::future::{join, join_all, try_join_all};
use tokio::time::Instant;

use super::{
    copies::{Copies, Live, faults_of},
    fill::{Fill, Filled},
    follow::Follower,
    holder::{Fault, Holder, Version, is_done},
    lock::{Lock, RETRY},
};
use crate::{
    pool::{Places, fleet::Note},
    protocol::{Answer, Effect, Error, Expiry, Failure, Leaves, OwnedCommand},
    request::{Transport, clean::make_clean, target::outdate},
};

/// By the end of this, the hint that goes with a note has been replayed, or no proxy serves from its server.
const PASSED_FOR: Expiry = Expiry(4);
/// After this a refill may read the item, and has to give back the right that it wins.
const INVALIDATED_FOR: Expiry = Expiry(60);

pub(in crate::request) async fn run(
    io: &impl Transport,
    command: &OwnedCommand,
    places: &Places<'_>,
) -> Answer {
    let mut copies = Copies::of(io, &command.key, places);
    if copies.live.is_empty() {
        if !command.op.effect().writes() {
            return Ok(None);
        }
        if let Err(error) = Box::pin(clean_one(io, command, places)).await {
            io.pool().record_write(&command.key, places, false, false);
            return Err(error);
        }
        copies = Copies::of(io, &command.key, places);
    }
    let leaves = Leaves::of(command, SystemTime::now());
    let mut run =
        Run { io, command, leaves, copies, lock: None, has_changed: false, in_doubt: None };
    let answer = run.until_answered().await;
    if run.copies.passed.is_empty() && run.lock.is_none() {
        return answer;
    }
    Box::pin(run.finish(answer)).await
}

/// Every copy that is up is stale.
async fn clean_one(
    io: &impl Transport,
    command: &OwnedCommand,
    places: &Places<'_>,
) -> Result<(), Error> {
    let mut cleaned = Err(Failure::Ejected.into());
    for place in places.copies().filter(|place| place.is_up) {
        cleaned = make_clean(io, place.server, command.key.as_key()).await;
        if cleaned.is_ok() {
            break;
        }
    }
    cleaned
}

struct Run<'a, T> {
    io: &'a T,
    command: &'a OwnedCommand,
    leaves: Leaves,
    copies: Copies<'a, T>,
    lock: Option<Lock<'a, T>>,
    /// The command has changed the item, or may have.
    has_changed: bool,
    /// The command has gone to a first copy that has then failed in this way.
    in_doubt: Option<Error>,
}

impl<'a, T: Transport> Run<'a, T> {
    /// Whenever the first copy fails, the next takes its place.
    async fn until_answered(&mut self) -> Answer {
        loop {
            match self.attempt().await {
                Ok(answer) => return answer,
                Err(fault) => self.pass([fault])?,
            }
        }
    }

    /// Fails if no copy is left.
    fn pass(&mut self, faults: impl IntoIterator<Item = Fault>) -> Result<(), Error> {
        for Fault(server, error) in faults {
            let (passed, is_last) = (self.copies.pass(server), self.copies.live.is_empty());
            // The requests that queue for this key then pass it too, and wait for no timeout of their own.
            if let Some(server) = passed.filter(|_| !is_last || self.command.op.effect().writes()) {
                self.io.pool().journal.mark_stale(server, self.command.key.as_key(), None);
            }
            if is_last {
                return Err(error);
            }
        }
        Ok(())
    }

    async fn attempt(&mut self) -> Result<Answer, Fault> {
        let prepared = match self.command.op.effect() {
            Effect::Delete | Effect::Overwrite if self.leaves == Leaves::Nothing => Ok(()),
            Effect::Overwrite => {
                let faults = self.copies.look_at_followers().await;
                self.pass(faults)
            }
            _ => Box::pin(self.gather()).await?,
        };
        if let Err(error) = prepared {
            return Ok(Err(error));
        }
        if matches!(self.leaves, Leaves::Nothing | Leaves::Invalidated) {
            Box::pin(self.take_lock()).await?;
        }
        let Some(&Live { holder: first, rank, version, .. }) = self.copies.first() else {
            return Ok(Err(Failure::Ejected.into()));
        };
        if !self.command.op.effect().writes() && version.is_none() {
            return Ok(Ok(None));
        }
        let decided = self.decide(first, rank).await;
        if let Err(Fault(_, error)) = &decided {
            self.has_changed |= self.command.op.effect().writes();
            self.in_doubt = Some(error.clone());
        }
        decided
    }

    /// For a command that depends on the item: sees that the first copy has it, if any has.
    async fn gather(&mut self) -> Result<Result<(), Error>, Fault> {
        let mut deadline = None;
        loop {
            let versions = |copies: &Copies<'_, T>| -> Vec<_> {
                copies.live.iter().map(|copy| (copy.rank, copy.version)).collect()
            };
            let (before, faults) =
                (self.in_doubt.take().zip(Some(versions(&self.copies))), self.copies.look().await);
            if let Err(error) = self.pass(faults) {
                return Ok(Err(error));
            }
            // Another proxy may have brought this command's result here, and to run it again could count twice.
            if let Some((error, before)) = before
                && matches!(self.leaves, Leaves::Item(_) | Leaves::Unknown)
                && versions(&self.copies).iter().any(|now| !before.contains(now))
            {
                return Ok(Err(error));
            }
            if Box::pin(self.fill_first()).await? {
                return Ok(Ok(()));
            }
            if Instant::now()
                >= *deadline.get_or_insert_with(|| Instant::now() + self.io.pool().config().timeout)
            {
                return Ok(Err(Failure::Unconfirmed.into()));
            }
        }
    }

    /// Empties the copies that are outdated, and refills the first. Returns false if they need another look.
    async fn fill_first(&mut self) -> Result<bool, Fault> {
        let outdated = self.copies.live.iter_mut().filter(|copy| copy.is_outdated);
        try_join_all(outdated.filter_map(|copy| copy.version.take().map(|_| copy.holder.delete())))
            .await?;
        let (Some(first), Some(source), Some(earliest)) =
            (self.copies.first(), self.copies.source(), self.copies.live.first())
        else {
            return Ok(true);
        };
        if first.version.is_some() {
            return Ok(true);
        }
        let (from, to, locked_at) = (source.holder, first.holder, earliest.holder);
        match (Fill { from, to, locked_at, takes_short_lived: false }).run().await? {
            Filled::Copied => self.io.pool().report().refill.copied += 1,
            Filled::Raced => self.io.sleep(RETRY).await,
            Filled::Nothing => {
                // The command is about to find no item, so no later read may find one.
                let held = self.copies.live.iter().filter(|copy| copy.version.is_some());
                try_join_all(held.map(|copy| copy.holder.take_back(copy.version))).await?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn take_lock(&mut self) -> Result<(), Fault> {
        let Some(at) = self.copies.live.first().map(|copy| copy.holder) else { return Ok(()) };
        let deadline = Instant::now() + self.io.pool().config().timeout;
        loop {
            let is_late = Instant::now() >= deadline;
            self.lock = if is_late { Lock::seize(at).await? } else { Lock::try_take(at).await? };
            if self.lock.is_some() || is_late {
                return Ok(());
            }
            // With no item to bring back, the proxies that delete one key need not queue.
            let versions = self.copies.live.iter().map(|copy| copy.holder.version());
            if try_join_all(versions).await?.iter().all(Option::is_none) {
                return Ok(());
            }
            self.io.sleep(RETRY).await;
        }
    }

    /// Runs the command on the first copy, and has the others follow.
    async fn decide(&mut self, first: Holder<'a, T>, rank: usize) -> Result<Answer, Fault> {
        let mask = cas_mask(rank);
        let is_uncompared =
            |copy: &Live<'_, T>| copy.rank != rank && !matches!(copy.version, Some(1..));
        let needs_version =
            matches!(self.leaves, Leaves::Item(_)) && self.copies.live.iter().any(is_uncompared);
        let sent = first.send(self.command.with_cas_masked(mask));
        let (answer, written) = if needs_version || !self.copies.passed.is_empty() {
            Box::pin(self.with_note_and_version(sent, first, needs_version)).await?
        } else {
            (sent.await?, None)
        };
        let answer = self.spread(first, answer, written).await?;
        Ok(answer.map(|reply| reply.map(|reply| reply.with_cas_masked(mask))))
    }

    /// The notes go ahead of the command, so that whoever finds its result finds them too.
    async fn with_note_and_version(
        &self,
        sent: impl Future<Output = Result<Answer, Fault>>,
        first: Holder<'a, T>,
        needs_version: bool,
    ) -> Result<(Answer, Version), Fault> {
        let version = async { if needs_version { first.version().await } else { Ok(None) } };
        let (_, (answer, version)) = join(self.leave_notes(), join(sent, version)).await;
        Ok((answer?, version?))
    }

    async fn leave_notes(&self) {
        let passed: Vec<_> = self.copies.passed.iter().map(|server| server.name()).collect();
        if !passed.is_empty() && self.command.op.effect().writes() {
            let note = Note { passed, invalidated: None };
            // A copy that fails here fails the command too, or has already had it.
            faults_of(
                self.copies.live.iter().map(|copy| copy.holder.leave_note(&note, PASSED_FOR)),
            )
            .await;
        }
    }

    async fn spread(
        &mut self,
        first: Holder<'a, T>,
        mut answer: Answer,
        written: Version,
    ) -> Result<Answer, Fault> {
        let reply = answer.as_ref().ok().and_then(Option::as_ref);
        let left = match &answer {
            // memcached removes the item that a value was to replace, if it has no room for that value.
            Err(_) if self.command.value.is_some() => &Leaves::Unknown,
            _ if self.command.op.effect() == Effect::Delete => &Leaves::Nothing,
            _ if !is_done(reply) => &Leaves::Same,
            // The item now has a mark, and such an item is kept on the first copy alone.
            _ if self.command.op.effect().writes()
                && reply.is_some_and(|it| it.as_reply().wins_refill()) =>
            {
                &Leaves::Nothing
            }
            _ => &self.leaves,
        };
        if *left == Leaves::Same {
            return Ok(answer);
        }
        self.has_changed = true;
        let others =
            self.copies.live.iter().filter(|copy| copy.holder.server.id != first.server.id);
        let locked_at = self.copies.live.first().map_or(first, |copy| copy.holder);
        let faults = if self.command.op.effect() == Effect::Delete {
            Box::pin(self.delete_others(first, &mut answer)).await
        } else {
            let follow = async |copy: &Live<'a, T>| {
                let follower =
                    Follower { first, holder: copy.holder, locked_at, seen: copy.version };
                match left {
                    Leaves::Item(contents) if !copy.is_outdated => {
                        follower.store(contents, written).await
                    }
                    Leaves::Touched(expiry) if !copy.is_outdated => {
                        Box::pin(follower.touch(*expiry)).await
                    }
                    Leaves::Unknown if !copy.is_outdated => Box::pin(follower.copy()).await,
                    _ => copy.holder.delete().await,
                }
            };
            faults_of(others.map(follow)).await
        };
        if *left == Leaves::Invalidated {
            Box::pin(note_invalidation(first)).await?;
        }
        let (of_first, of_others): (Vec<_>, Vec<_>) =
            faults.into_iter().partition(|fault| fault.0 == first.server.id);
        // The first copy is left, so this cannot fail.
        let _ = self.pass(of_others);
        of_first.into_iter().next().map_or(Ok(answer), Err)
    }

    /// To the client, an item that only a later copy had has been deleted all the same.
    async fn delete_others(&self, first: Holder<'a, T>, answer: &mut Answer) -> Vec<Fault> {
        let others =
            self.copies.live.iter().filter(|copy| copy.holder.server.id != first.server.id);
        let deletes = others.map(|copy| copy.holder.send(self.command.for_any_server()));
        let mut faults = Vec::new();
        for deleted in join_all(deletes).await {
            match deleted {
                Ok(Ok(reply)) if is_done(reply.as_ref()) => *answer = Ok(reply),
                Ok(_) => {}
                Err(fault) => faults.push(fault),
            }
        }
        faults
    }

    /// Leaves hints for the copies that have been passed, and only then lets other proxies refill the key.
    async fn finish(self, mut answer: Answer) -> Answer {
        let Self { io, command, copies, .. } = &self;
        if self.has_changed {
            let holder = copies
                .live
                .iter()
                .map(|copy| copy.holder.server)
                .find(|server| server.keeps_notices());
            let hints =
                copies.passed.iter().map(|missed| outdate(*io, &command.key, missed, holder));
            let (_, hinted) = join(self.leave_notes(), join_all(hints)).await;
            if let Some(error) = hinted.into_iter().find_map(Result::err).filter(|_| answer.is_ok())
            {
                answer = Err(error);
            }
        }
        if let Some(lock) = self.lock {
            lock.release(|server| self.copies.has_passed(server)).await;
        }
        answer
    }
}

async fn note_invalidation<T: Transport>(first: Holder<'_, T>) -> Result<(), Fault> {
    let note = Note { passed: Vec::new(), invalidated: first.version().await? };
    first.leave_note(&note, INVALIDATED_FOR).await
}

/// Each server numbers its items itself, and two with the same load give out much the same numbers. So those of a
/// later copy are set apart, and one from before it took over cannot match by chance. All stay below 2^53, since
/// some clients keep them as floating-point numbers.
fn cas_mask(rank: usize) -> u64 {
    (rank.min(31) as u64) << 48
}
