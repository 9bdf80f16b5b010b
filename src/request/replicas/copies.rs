//! The copies of one key as a procedure finds them: which can be reached, and what each of those has.

use futures_util::future::{OptionFuture, join_all, try_join};
use smallvec::SmallVec;

use super::key_on_server::{Fault, KeyOnServer, Version};
use crate::{
    pool::{Places, Server, ServerId, fleet::Note},
    protocol::KeyBuf,
    request::Transport,
};

pub(super) struct Live<'a, T> {
    pub at: KeyOnServer<'a, T>,
    /// Its position among all the key's copies. The owner's is 0.
    pub rank: usize,
    pub version: Version,
    /// Its item is old. Another proxy has passed it, or the first copy has none and cannot be given this one.
    pub is_outdated: bool,
    /// A client has invalidated its item.
    pub is_invalidated: bool,
}

pub(super) struct Copies<'a, T> {
    /// In the order of the layout.
    pub live: SmallVec<[Live<'a, T>; 2]>,
    /// Those that are ejected, have the key in the journal against them, or have failed.
    pub passed: SmallVec<[&'a Server; 2]>,
}

impl<'a, T: Transport> Copies<'a, T> {
    pub fn of<'p: 'a>(io: &'a T, key: &'a KeyBuf, places: &Places<'p>) -> Self {
        let mut copies = Self { live: SmallVec::new(), passed: SmallVec::new() };
        for (rank, place) in places.copies().enumerate() {
            if place.is_up && !io.pool().journal.is_stale(place.server, key.as_key()) {
                let at = KeyOnServer { io, server: place.server, key };
                copies.live.push(Live {
                    at,
                    rank,
                    version: None,
                    is_outdated: false,
                    is_invalidated: false,
                });
            } else {
                copies.passed.push(place.server);
            }
        }
        copies
    }

    /// The copy that decides. If all are outdated it is the earliest, once that has been emptied.
    pub fn first(&self) -> Option<&Live<'a, T>> {
        self.live.iter().find(|copy| !copy.is_outdated).or(self.live.first())
    }

    /// The earliest whose item is current.
    pub fn source(&self) -> Option<&Live<'a, T>> {
        self.live.iter().find(|copy| !copy.is_outdated && copy.version.is_some())
    }

    /// Each copy's rank, and its version at the last look.
    pub fn versions(&self) -> Vec<(usize, Version)> {
        self.live.iter().map(|copy| (copy.rank, copy.version)).collect()
    }

    pub fn pass(&mut self, server: ServerId) -> Option<&'a Server> {
        let position = self.live.iter().position(|copy| copy.at.server.id == server)?;
        let server = self.live.remove(position).at.server;
        self.passed.push(server);
        Some(server)
    }

    /// Reads every copy's version and note. Returns the faults of those that did not answer.
    pub async fn look(&mut self) -> Vec<Fault> {
        let look = |copy: &Live<'a, T>| try_join(copy.at.version(), copy.at.note());
        let (mut faults, mut notes) = (Vec::new(), Vec::<Note>::new());
        let seen = join_all(self.live.iter().map(look)).await;
        for (copy, seen) in self.live.iter_mut().zip(seen) {
            match seen {
                Ok((version, note)) => {
                    copy.version = version;
                    copy.is_invalidated = version.is_some() && note.invalidated == version;
                    notes.push(note);
                }
                Err(fault) => faults.push(fault),
            }
        }
        for copy in &mut self.live {
            copy.is_outdated =
                notes.iter().any(|note| note.passed.contains(&copy.at.server.name()));
        }
        faults
    }

    /// The same for a command that depends on nothing, and so needs only the versions that it is to replace.
    pub async fn look_at_followers(&mut self) -> Vec<Fault> {
        let look =
            async |copy: &mut Live<'a, T>| copy.at.version().await.map(|now| copy.version = now);
        faults_of(self.live.len().saturating_sub(1), self.live.iter_mut().skip(1).map(look)).await
    }
}

/// Runs that many `tasks` at once. One alone, as with two copies, needs no allocation.
pub(super) async fn faults_of(
    count: usize,
    mut tasks: impl Iterator<Item = impl Future<Output = Result<(), Fault>>>,
) -> Vec<Fault> {
    if count > 1 {
        return join_all(tasks).await.into_iter().filter_map(Result::err).collect();
    }
    let only = OptionFuture::from(tasks.next());
    only.await.and_then(Result::err).into_iter().collect()
}
