//! After the first copy has answered a command, has each of the others follow it.

use futures_util::future::{join, join_all};

use super::{
    copies::{Copies, Live, faults_of},
    follow::Follower,
    key_on_server::{Fault, KeyOnServer, Put, Version, is_done},
};
use crate::{
    protocol::{Answer, Contents, Effect, Failure, Leaves, OwnedCommand},
    request::Transport,
};

/// What a command has left, if `leaves` is what it leaves when it succeeds.
pub(super) fn left_by<'a>(
    command: &OwnedCommand,
    leaves: &'a Leaves,
    answer: &Answer,
) -> &'a Leaves {
    let (effect, reply) = (command.op.effect(), answer.as_ref().ok().and_then(Option::as_ref));
    match answer {
        // memcached removes the item that a value was to replace, if it has no room for that value.
        Err(_) if command.value.is_some() => &Leaves::Unknown,
        _ if effect == Effect::Delete => &Leaves::Nothing,
        _ if !is_done(reply) => &Leaves::Same,
        // The item now has a mark, and such an item is kept on the first copy alone.
        _ if effect.writes() && reply.is_some_and(|it| it.as_reply().wins_recache()) => {
            &Leaves::Nothing
        }
        _ => leaves,
    }
}

/// Sends a `set` to every copy together. Returns the first copy's answer, and the faults of the others.
pub(super) async fn set_at_once<'a, T: Transport>(
    copies: &Copies<'a, T>,
    command: &OwnedCommand,
    contents: &Contents,
) -> (Result<Answer, Fault>, Vec<Fault>) {
    let [first, others @ ..] = &copies.live[..] else {
        return (Ok(Err(Failure::Ejected.into())), Vec::new());
    };
    let set = async |copy: &Live<'a, T>| match copy.at.put(contents, Some(0)).await? {
        Put::Stored => Ok(()),
        Put::Changed | Put::Refused => Box::pin(copy.at.delete()).await,
    };
    let (answer, mut faults) =
        join(first.at.send(command.clone()), faults_of(others.len(), others.iter().map(set))).await;
    if matches!(answer, Ok(Err(_))) {
        // The first copy has refused the value, so the others must not keep it.
        let spread = Spread { copies, first: first.at };
        faults.extend(Box::pin(spread.change(&Leaves::Nothing)).await);
    }
    (answer, faults)
}

/// Each of these returns the faults of the copies that have not followed, or that of the first.
pub(super) struct Spread<'a, 'b, T> {
    pub copies: &'b Copies<'a, T>,
    pub first: KeyOnServer<'a, T>,
}

impl<'a, T: Transport> Spread<'a, '_, T> {
    /// `written` is the version of `contents` on the first copy, if any other has no version to compare.
    pub async fn store(&self, contents: &Contents, written: Version) -> Vec<Fault> {
        let follow = async |copy: &Live<'a, T>| match copy.is_outdated {
            true => Box::pin(copy.at.delete()).await,
            false => self.follower(copy).store(contents, written).await,
        };
        let mut faults = faults_of(self.copies.live.len() - 1, self.others().map(follow)).await;
        if self.copies.live.len() > 2 {
            Box::pin(self.check_first_decides(&mut faults)).await;
        }
        faults
    }

    /// A proxy that has passed the first copy may have copied from one follower to another, between this proxy's
    /// writes to them. It leaves its notes before it writes.
    async fn check_first_decides(&self, faults: &mut Vec<Fault>) {
        let has_failed = |copy: &Live<'a, T>| faults.iter().any(|it| it.0 == copy.at.server.id);
        let followers = self.others().filter(|copy| !has_failed(copy));
        let check = async |copy| self.follower(copy).check_first_decides().await;
        let checked = join_all(followers.map(check)).await;
        faults.extend(checked.into_iter().filter_map(Result::err));
    }

    /// Has the others follow a command whose result is not a value that the client sent: a touch, an update in
    /// place, or a removal.
    pub async fn change(&self, mut left: &Leaves) -> Vec<Fault> {
        // It may still be invalidated, and so is not to be read.
        let was_invalidated = self.copies.first().is_some_and(|first| first.is_invalidated);
        if was_invalidated && matches!(left, Leaves::Touched(_) | Leaves::Unknown) {
            left = &Leaves::Invalidated;
        }
        let follow = async |copy: &Live<'a, T>| match left {
            Leaves::Touched(expiry) if !copy.is_outdated => {
                self.follower(copy).touch(*expiry).await
            }
            Leaves::Unknown if !copy.is_outdated => self.follower(copy).copy().await,
            _ => copy.at.delete().await,
        };
        let mut faults = faults_of(self.copies.live.len() - 1, self.others().map(follow)).await;
        match left {
            Leaves::Invalidated => faults.extend(self.first.note_invalidation().await.err()),
            Leaves::Unknown if self.copies.live.len() > 2 => {
                self.check_first_decides(&mut faults).await
            }
            _ => {}
        }
        faults
    }

    /// To the client, an item that only a later copy had has been deleted all the same.
    pub async fn delete(&self, command: &OwnedCommand, answer: &mut Answer) -> Vec<Fault> {
        let mut faults = Vec::new();
        for deleted in
            join_all(self.others().map(|copy| copy.at.send(command.for_any_server()))).await
        {
            match deleted {
                Ok(Ok(reply)) if is_done(reply.as_ref()) => *answer = Ok(reply),
                Ok(_) => {}
                Err(fault) => faults.push(fault),
            }
        }
        faults
    }

    fn others(&self) -> impl Iterator<Item = &Live<'a, T>> {
        self.copies.live.iter().filter(|copy| copy.at.server.id != self.first.server.id)
    }

    fn follower(&self, copy: &Live<'a, T>) -> Follower<'a, T> {
        Follower { first: self.first, at: copy.at, seen: copy.version }
    }
}
