//! A client's command for a key with several copies. It is answered once every copy that can be reached agrees
//! with the first, and every other has a hint. Whenever the first copy fails, the next takes its place.

use std::time::SystemTime;

use futures_util::future::{join, join_all, join3};
use tokio::time::Instant;

use super::{
    copies::{Copies, Live, faults_of},
    gather::gather,
    key_on_server::{Fault, KeyOnServer, Version},
    lock::Locks,
    spread::{Spread, left_by, set_at_once},
};
use crate::{
    pool::{Places, fleet::Note},
    protocol::{Answer, Effect, Error, Failure, Leaves, OwnedCommand},
    request::{
        Transport,
        clean::make_clean,
        hint::{UNTIL_REPLAYED, record_missed_write},
    },
};

pub(in crate::request) async fn run(
    io: &impl Transport,
    command: &OwnedCommand,
    places: &Places<'_>,
) -> Answer {
    let (leaves, copies) =
        (Leaves::of(command, SystemTime::now()), Copies::of(io, &command.key, places));
    let mut run = Run {
        io,
        command,
        leaves,
        copies,
        locks: Locks::none(),
        has_changed: false,
        unconfirmed: None,
    };
    if run.copies.live.is_empty() {
        if !command.op.effect().writes() {
            return Ok(None);
        }
        Box::pin(clean_one(io, command, places)).await?;
        run.copies = Copies::of(io, &command.key, places);
    }
    let mut attempt = match &run.leaves {
        // With no other proxy, no write can come between.
        Leaves::Item(contents) if run.has_no_other_writer() => {
            let (decided, faults) = set_at_once(&run.copies, command, contents).await;
            run.has_changed = true;
            // The first copy is left, so this cannot fail.
            let _ = run.pass(faults);
            decided.map_err(Halt::Fault)
        }
        _ => Box::pin(run.attempt()).await,
    };
    let answer = loop {
        match attempt {
            Ok(answer) => break answer,
            Err(Halt::Failed(error)) => break Err(error),
            Err(Halt::Fault(fault)) => match run.pass([fault]) {
                Ok(()) => attempt = Box::pin(run.attempt()).await,
                Err(error) => break Err(error),
            },
        }
    };
    if run.copies.live.is_empty() && command.op.effect().writes() {
        // A client that sent `noreply` takes it that the item has changed, so no place may go on serving it.
        io.pool().record_failed_write(&command.key, places);
    } else if !run.copies.passed.is_empty() || !run.locks.is_empty() {
        return Box::pin(run.finish(answer)).await;
    }
    answer
}

/// For a write that finds every copy stale or ejected.
async fn clean_one(
    io: &impl Transport,
    command: &OwnedCommand,
    places: &Places<'_>,
) -> Result<(), Error> {
    let mut error = Failure::Ejected.into();
    for place in places.copies().filter(|place| place.is_up) {
        match make_clean(io, place.server, command.key.as_key()).await {
            Ok(()) => return Ok(()),
            Err(its_error) => error = its_error,
        }
    }
    io.pool().record_failed_write(&command.key, places);
    Err(error)
}

/// Why an attempt has no answer.
enum Halt {
    /// Another may do without that copy.
    Fault(Fault),
    Failed(Error),
}

impl From<Fault> for Halt {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

struct Run<'a, T> {
    io: &'a T,
    command: &'a OwnedCommand,
    leaves: Leaves,
    copies: Copies<'a, T>,
    locks: Locks<'a, T>,
    /// The command has changed the item, or may have.
    has_changed: bool,
    /// The command has gone to a first copy that has then failed in this way.
    unconfirmed: Option<Box<Error>>,
}

impl<'a, T: Transport> Run<'a, T> {
    async fn attempt(&mut self) -> Result<Answer, Halt> {
        let effect = self.command.op.effect();
        match effect {
            Effect::Delete | Effect::Overwrite if self.leaves == Leaves::Nothing => {}
            Effect::Overwrite => {
                let faults = self.copies.look_at_followers().await;
                self.pass(faults)?;
            }
            _ => Box::pin(self.look_and_gather()).await?,
        }
        if matches!(self.leaves, Leaves::Nothing | Leaves::Invalidated) {
            let mut faults = Box::pin(self.locks.take(&self.copies)).await;
            if let Some(last) = faults.pop() {
                self.pass(faults)?;
                return Err(last.into());
            }
        }
        let &Live { at, rank, version, .. } =
            self.copies.first().ok_or(Error::from(Failure::Ejected))?;
        if version.is_none() {
            if !effect.writes() {
                return Ok(Ok(None));
            }
            // A write that finds no item here would have changed one that a passed copy has.
            self.has_changed = true;
        }
        Ok(self.decide(at, rank).await.inspect_err(|Fault(_, error)| {
            self.has_changed |= effect.writes();
            self.unconfirmed = Some(error.clone().into());
        })?)
    }

    fn has_no_other_writer(&self) -> bool {
        self.command.op.effect() == Effect::Overwrite
            && self.copies.passed.is_empty()
            && self.io.pool().sole_proxy.is_certain()
    }

    /// Goes on without the copies that have these faults. Fails if none is left.
    fn pass(&mut self, faults: impl IntoIterator<Item = Fault>) -> Result<(), Error> {
        for Fault(server, error) in faults {
            let (passed, is_last) = (self.copies.pass(server), self.copies.live.is_empty());
            // The requests that queue for this key then pass it too, and wait for no timeout of their own.
            if let Some(server) = passed.filter(|_| !is_last) {
                self.io.pool().journal.mark_stale(server, self.command.key.as_key(), None);
            }
            if is_last {
                return Err(error);
            }
            self.locks.abandon(server);
        }
        Ok(())
    }

    async fn look_and_gather(&mut self) -> Result<(), Halt> {
        let mut deadline = None;
        loop {
            let unconfirmed = self.unconfirmed.take().map(|error| (error, self.copies.versions()));
            let faults = self.copies.look().await;
            self.pass(faults)?;
            // Another proxy may have brought this command's result here, and to run it again could count twice.
            if let Some((error, before)) = unconfirmed
                && matches!(self.leaves, Leaves::Item(_) | Leaves::Unknown)
                && self.copies.versions().iter().any(|now| !before.contains(now))
            {
                return Err((*error).into());
            }
            if gather(&mut self.copies).await? {
                return Ok(());
            }
            let now = Instant::now();
            if now >= *deadline.get_or_insert_with(|| now + self.io.pool().config().timeout) {
                return Err(Error::from(Failure::Unconfirmed).into());
            }
        }
    }

    /// Runs the command on the first copy, and has the others follow.
    async fn decide(&mut self, first: KeyOnServer<'a, T>, rank: usize) -> Result<Answer, Fault> {
        let is_uncompared =
            |copy: &Live<'_, T>| copy.rank != rank && !matches!(copy.version, Some(1..));
        let needs_version =
            matches!(self.leaves, Leaves::Item(_)) && self.copies.live.iter().any(is_uncompared);
        let (mut answer, written) = if needs_version || !self.copies.passed.is_empty() {
            Box::pin(self.send_with_more(first, rank, needs_version)).await?
        } else {
            (first.send(self.command.with_cas_masked(cas_mask(rank))).await?, None)
        };
        let (left, spread) =
            (left_by(self.command, &self.leaves, &answer), Spread { copies: &self.copies, first });
        self.has_changed |= *left != Leaves::Same;
        let mut faults = match left {
            Leaves::Same => Vec::new(),
            Leaves::Item(contents) => spread.store(contents, written).await,
            _ if self.command.op.effect() == Effect::Delete => {
                Box::pin(spread.delete(self.command, &mut answer)).await
            }
            _ => Box::pin(spread.change(left)).await,
        };
        let of_first = faults.extract_if(.., |fault| fault.0 == first.server.id).last();
        // The first copy is left, so this cannot fail.
        let _ = self.pass(faults);
        let answer = answer.map(|reply| reply.map(|reply| reply.with_cas_masked(cas_mask(rank))));
        of_first.map_or(Ok(answer), Err)
    }

    /// The notes go ahead of the command, so that whoever finds its result finds them too.
    async fn send_with_more(
        &self,
        first: KeyOnServer<'a, T>,
        rank: usize,
        with_version: bool,
    ) -> Result<(Answer, Version), Fault> {
        let sent = first.send(self.command.with_cas_masked(cas_mask(rank)));
        let version = async {
            match with_version {
                // Another proxy's write may come just before the version is read. In an outage that proxy may leave
                // a follower empty, where it would otherwise correct it. Version 0 has the contents compared.
                true if !self.copies.passed.is_empty() => Ok(Some(0)),
                true => first.version().await,
                false => Ok(None),
            }
        };
        let ((), answer, version) = join3(self.leave_notes(), sent, version).await;
        Ok((answer?, version?))
    }

    async fn leave_notes(&self) {
        let Copies { live, passed } = &self.copies;
        if !passed.is_empty() && self.command.op.effect().writes() {
            let note = Note {
                passed: passed.iter().map(|server| server.name()).collect(),
                invalidated: None,
            };
            // A copy that fails here fails the command too, or has already had it.
            faults_of(
                live.len(),
                live.iter().map(|copy| copy.at.leave_note(&note, UNTIL_REPLAYED)),
            )
            .await;
        }
    }

    /// Leaves hints for the copies that have been passed, and only then lets other proxies refill the key.
    async fn finish(&mut self, mut answer: Answer) -> Answer {
        if self.has_changed {
            let Copies { live, passed } = &self.copies;
            let holder = live.iter().map(|copy| copy.at.server).find(|it| it.keeps_notices());
            let hints = passed
                .iter()
                .map(|missed| record_missed_write(self.io, &self.command.key, missed, holder));
            let ((), hinted) = join(self.leave_notes(), join_all(hints)).await;
            if let Some(error) = hinted.into_iter().find_map(Result::err).filter(|_| answer.is_ok())
            {
                answer = Err(error);
            }
        }
        self.locks.release().await;
        answer
    }
}

/// Each server numbers its items itself, and two with the same load give out much the same numbers. So those of a
/// later copy are set apart, and one from before it took over cannot match by chance. All stay below 2^53, since
/// some clients keep them as floating-point numbers.
fn cas_mask(rank: usize) -> u64 {
    (rank.min(31) as u64) << 48
}
