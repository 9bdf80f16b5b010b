//! What a new connection to a server goes through before it carries requests: TLS, and a login.
//!
//! No error here quotes the server, which might echo the password.

use std::{io, sync::Arc};

use rustls::{ClientConnection, pki_types::ServerName};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{AsyncStream, Certificates};
use crate::{
    config::{Credentials, ServerTls},
    protocol::{
        greeting::{self, Greeting},
        login,
    },
};

/// What all of a pool's connections to its servers have in common. The default is a plain connection.
#[derive(Default)]
pub struct Dialer {
    pub tls: Option<Arc<Certificates<ServerTls>>>,
    pub auth: Option<Credentials>,
}

impl Dialer {
    pub(super) async fn greet(&self, stream: &mut AsyncStream, host: &str) -> io::Result<()> {
        if self.tls.is_none() && self.auth.is_none() {
            return Ok(());
        }
        let greeting = self.hello(stream, host).await;
        let greeting =
            greeting.map_err(|error| io::Error::other(format!("{error}; check server_tls")))?;
        let refusal = match (greeting, &self.auth) {
            (Greeting::Open, _) => return Ok(()),
            (Greeting::Refused, Some(Credentials { username, password })) => {
                match exchange(stream, &greeting::login(username, password.expose())).await? {
                    Greeting::LoggedIn => return Ok(()),
                    _ => "the server refused the login; check server_auth",
                }
            }
            (Greeting::Refused, None) => greeting::WANTS_LOGIN,
            (Greeting::Full, _) => greeting::FULL,
            _ => "the server does not answer as memcached does",
        };
        Err(io::Error::other(refusal))
    }

    async fn hello(&self, stream: &mut AsyncStream, host: &str) -> io::Result<Greeting> {
        if let Some(tls) = &self.tls {
            let name = tls.settings().server_name.as_deref().unwrap_or(host).trim_end_matches('.');
            let name = ServerName::try_from(name.to_owned())
                .map_err(|_| io::Error::other("no certificate can bear this name"))?;
            let session = ClientConnection::new(tls.current(), name).map_err(io::Error::other)?;
            stream.handshake(session.into()).await.map_err(|error| {
                // A full server says so in plain text, even where it would have spoken TLS.
                match error.to_string().contains("InvalidContentType") {
                    true => io::Error::other(format!("{error}; the server is full, or has no TLS")),
                    false => error,
                }
            })?;
        }
        // A server that wants no login would store one as an item, so it is asked first. With TLS 1.3,
        // this is also when it says that it refuses our certificate.
        exchange(stream, greeting::HELLO).await
    }
}

async fn exchange(stream: &mut AsyncStream, request: &[u8]) -> io::Result<Greeting> {
    stream.write_all(request).await?;
    stream.flush().await?;
    let mut reply = Vec::with_capacity(login::MAX_LINE);
    while !reply.ends_with(b"\n") && reply.len() < login::MAX_LINE {
        if stream.read_buf(&mut reply).await? == 0 {
            return Err(io::Error::other("the server hung up when greeted"));
        }
    }
    Ok(Greeting::of(&reply))
}
