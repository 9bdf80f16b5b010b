//! Opens a connection to a server, for a worker and the control thread alike.
//!
//! No request is written to a connection before its other end has said what it can do, and has been
//! recognised as the server that it is meant to be.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Connection, Pool, Server, identity::Sighting};
use crate::{
    net::Endpoint,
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
    let abilities = profile.abilities;
    let sighting = Sighting { identity: profile.identity, location: endpoint.location() };
    match pool.recognise(server, sighting, profile) {
        true => Ok((connection, abilities)),
        false => Err(io::Error::other(
            "another memcached now has the address of this server, which is no longer listed",
        )),
    }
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
