//! Single requests of the proxy's own making.

use std::sync::Arc;

use super::Transport;
use crate::{
    pool::Server,
    protocol::{
        Abilities, Answer, Command, Error, Failure, Key, LastFlush, MetaVerb, OwnedReply,
        ServerCommand, ServerRequest, Stats, StatsGroup,
    },
};

pub async fn command(io: &impl Transport, server: &Server, command: ServerCommand) -> Answer {
    io.send(server, ServerRequest::ForServer(command)).await
}

/// After `Ok`, the key is certainly gone.
pub async fn delete(io: &impl Transport, server: &Server, key: Key<'_>) -> Answer {
    io.send(server, ServerRequest::ForKey(Command::delete(key).into())).await
}

/// Each of `flags` follows a space.
pub async fn meta(
    io: &impl Transport,
    server: &Server,
    verb: MetaVerb,
    key: Key<'_>,
    flags: &str,
    value: Option<&[u8]>,
) -> Result<OwnedReply, Error> {
    let flags = [key.echo_flag(), flags].concat();
    let command = Command::meta(verb, key, flags.as_bytes(), value).into();
    Ok(io.send(server, ServerRequest::ForKey(command)).await?.ok_or(Failure::Protocol)?)
}

/// As of the last connection to it, which is made now if there has been none.
pub async fn abilities(io: &impl Transport, server: &Server) -> Result<Abilities, Error> {
    if let Some(abilities) = server.abilities() {
        return Ok(abilities);
    }
    Box::pin(command(io, server, ServerCommand::Version)).await?;
    Ok(server.abilities().ok_or(Failure::Connect)?)
}

/// Nothing, from a server that does not tell.
pub async fn stats(
    io: &impl Transport,
    server: &Server,
    group: StatsGroup,
) -> Result<Stats, Error> {
    if !abilities(io, server).await?.stats {
        return Ok(Stats::default());
    }
    match command(io, server, ServerCommand::Stats(group)).await {
        Ok(Some(reply)) => Ok(Stats::parse(&reply.frame)),
        Ok(None) | Err(Error::Refused(_)) => Ok(Stats::default()),
        Err(failure) => Err(failure),
    }
}

/// As of a second ago at most.
pub async fn recent_stats(
    io: &impl Transport,
    server: &Server,
    group: StatsGroup,
) -> Result<Arc<Stats>, Error> {
    server.stats_cache.get(group, async || stats(io, server, group).await).await
}

/// As of a second ago at most.
pub async fn last_flush(io: &impl Transport, server: &Server) -> Result<LastFlush, Error> {
    let settings = recent_stats(io, server, StatsGroup::Settings).await?;
    Ok(settings.and(&*recent_stats(io, server, StatsGroup::General).await?).last_flush())
}
