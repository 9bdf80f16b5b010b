//! *Load*: fetches a hot key's item, for a worker to answer reads from.

use super::{Transport, perform};
use crate::protocol::{Command, Error, Item, Key, Meta, OwnedCommand, Status};

/// `None` is a miss. It goes the way of a client's read, and with `true_cas` that of a `gets`.
pub async fn load(
    io: &impl Transport,
    key: Key<'_>,
    true_cas: bool,
) -> Result<Option<Item>, Error> {
    let request = Item::request(key, true_cas);
    let answer = perform(io, &request).await?;
    let reply = answer.as_ref().map(|it| it.as_reply()).filter(|it| it.status() == Status::Done);
    let Some(reply) = reply else { return check_miss(io, &request).map(|()| None) };
    if let (true, Some(cas)) = (reply.wins_recache(), reply.number(b'c')) {
        let can = io.pool().topology().target(key).and_then(|target| target.abilities());
        let meta = can.map_or(Meta::Stable, |can| can.meta);
        // If this fails, it is as if the client that had won had died.
        let _ = Box::pin(perform(io, &Command::give_back_recache(key, cas, meta))).await;
    }
    // A server that leaves a flag out can still answer the clients' own reads.
    Item::new(&request, &reply).map(Some).ok_or_else(|| Error::Refused((&reply).into()))
}

/// A read takes an old owner's refusal for a miss, but one that has no meta commands would answer a `get`.
fn check_miss(io: &impl Transport, request: &OwnedCommand) -> Result<(), Error> {
    let topology = io.pool().topology();
    let places = topology.places(request.key.as_key());
    let mut abilities = places.old().filter_map(|old| old.server.abilities());
    let refusal = abilities.find_map(|can| can.adapt(request.as_command()).err());
    refusal.map_or(Ok(()), |reply| Err(Error::Refused((&reply).into())))
}
