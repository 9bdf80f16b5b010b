//! Opens a connection to a server, for a worker and the control thread alike.
//!
//! No request is written to a connection before its other end has said what it can do, and has been
//! recognised as the server that it is meant to be.

use std::{io, sync::atomic::Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tracing::{debug, warn};

use crate::{
    net::{Connection, Endpoint},
    pool::{
        Event, Pool, Server,
        identity::{Sighting, Verdict},
    },
    protocol::{
        Abilities,
        greeting::{HELLO, MAX_ANSWERS, Profile, QUESTIONS},
    },
};

const HUNG_UP: &str = "the server hung up when greeted";
const NO_MEMCACHED: &str = "the server does not answer as memcached does";
const HINT: &str = "if it wants TLS or a login, set server_tls or server_auth";

/// `dial` connects to `endpoint`. The caller sets the deadline.
pub async fn open<C: Connection, Dialling: Future<Output = io::Result<C>>>(
    pool: &Pool,
    server: &Server,
    endpoint: &Endpoint,
    dial: impl Fn() -> Dialling,
) -> io::Result<(C, Abilities)> {
    let (connection, profile) = greet(dial).await.map_err(|error| {
        let rebuffed = error.kind() == io::ErrorKind::InvalidData && server.profile().is_none();
        if rebuffed { io::Error::other(format!("{error}; {HINT}")) } else { error }
    })?;
    if endpoint.is_left() {
        return Err(io::Error::other("the server has moved to another address"));
    }
    debug!(
        pool = pool.name(),
        server = server.label(),
        address =
            endpoint.location().map_or_else(|| server.address.to_string(), |it| it.to_string()),
        version = profile.version,
        "connected to a server"
    );
    let abilities = profile.abilities;
    let sighting = Sighting { identity: profile.identity, location: endpoint.location() };
    match recognise(pool, server, sighting, profile) {
        true => Ok((connection, abilities)),
        false => Err(io::Error::other(
            "another memcached now has the address of this server, which is no longer listed",
        )),
    }
}

/// Records which process a new connection has found. Returns false if that is a stranger. Whatever old values it
/// holds are in the journal before the connection is used.
fn recognise(pool: &Pool, server: &Server, sighting: Sighting, profile: Profile) -> bool {
    let (topology, known) = (pool.topology(), server.profile());
    // Requests that were routed just before an edit still go to a server that it removed, even if
    // there has been no time to meet that server, or if it has been forgotten at once.
    let is_new = known.is_none() && (topology.is_up(server) || server.is_from_notice());
    let not_in_file = server.not_in_file.load(SeqCst);
    if not_in_file && topology.peer(server.id).is_none() && !server.is_from_notice() {
        return known.is_none_or(|known| known.identity == sighting.identity);
    }
    let listed = (!not_in_file || is_new) && server.missing_from_dns.load(SeqCst) == 0;
    // Held to the end, so that no other connection finds it known before it is marked.
    let mut identities = pool.identities();
    let replaced = match identities.recognise(server.id, sighting, listed) {
        Verdict::Stranger => return false,
        Verdict::Known => None,
        Verdict::New { replaced, stale } => {
            let find = |id| {
                if id == server.id { Some(server) } else { Some(&*topology.peer(id)?.server) }
            };
            stale.into_iter().filter_map(find).for_each(|server| holds_old_keys(pool, server));
            Some(replaced)
        }
    };
    if server.set_profile(profile) || replaced.is_some() {
        pool.tell(Event::Met { server: server.id, replaced: replaced == Some(true) });
    }
    true
}

/// The process behind `server` has keys of the pool's that have been written elsewhere since.
pub(super) fn holds_old_keys(pool: &Pool, server: &Server) {
    let config = pool.config();
    let consequence = if config.shared_servers {
        "as it is shared it is not flushed, and may serve old values"
    } else {
        pool.journal.owe_flush(server);
        "it will be flushed"
    };
    let server = server.label();
    warn!(
        pool = config.name,
        server, "server holds keys from an earlier name or time; {consequence}"
    );
}

/// Connects and asks the other end what it is.
pub(super) async fn greet<C: Connection, Dialling: Future<Output = io::Result<C>>>(
    dial: impl Fn() -> Dialling,
) -> io::Result<(C, Profile)> {
    let hung_up = || io::Error::new(io::ErrorKind::InvalidData, HUNG_UP);
    let mut connection = dial().await?;
    if let Some(profile) = ask(&mut connection, QUESTIONS).await? {
        return Ok((connection, profile));
    }
    // Some proxies hang up on a command that they do not know. A memcached that was just then being
    // restarted must not be taken for one, so the questions are put again where `version` has worked.
    let mut connection = dial().await?;
    ask(&mut connection, HELLO).await?.ok_or_else(hung_up)?;
    if let Some(profile) = ask(&mut connection, QUESTIONS).await? {
        return Ok((connection, profile));
    }
    let mut connection = dial().await?;
    let profile = ask(&mut connection, HELLO).await?.ok_or_else(hung_up)?;
    Ok((connection, profile))
}

/// Returns `None` if the server hangs up.
async fn ask(connection: &mut impl Connection, questions: &[u8]) -> io::Result<Option<Profile>> {
    // A server that has already closed may have said why, so it is read all the same.
    if connection.write_all(questions).await.is_ok() {
        let _ = connection.flush().await;
    }
    let mut answers = Vec::with_capacity(8 * 1024);
    while answers.len() < MAX_ANSWERS {
        let Ok(1..) = connection.read_buf(&mut answers).await else { return Ok(None) };
        if let Some(profile) = Profile::read(questions, &answers).map_err(io::Error::other)? {
            return Ok(Some(profile));
        }
    }
    Err(io::Error::new(io::ErrorKind::InvalidData, NO_MEMCACHED))
}
