//! The proxy's own login to a server that was started with `-Y`.

use super::{CRLF, Put};

/// What the proxy asks a server to learn whether it wants a login.
pub const HELLO: &[u8] = b"version\r\n";

/// The proxy's login to a server. One that took it for an item would find it already expired.
pub fn login(username: &str, password: &[u8]) -> Vec<u8> {
    let mut request = b"set login 0 -1 ".to_vec();
    request.number(username.len() + 1 + password.len()).put(CRLF);
    request.put(username.as_bytes()).put(b" ").put(password).put(CRLF);
    request
}

/// A server's reply to [`HELLO`] or to a login.
#[derive(Clone, Copy)]
pub enum Greeting {
    Open,
    LoggedIn,
    Refused,
    Strange,
}

impl Greeting {
    pub fn of(reply: &[u8]) -> Self {
        match reply.strip_suffix(CRLF).filter(|line| !line.contains(&b'\n')) {
            Some(b"STORED") => Self::LoggedIn,
            Some(line) if line.starts_with(b"VERSION ") => Self::Open,
            Some(line) if line.starts_with(b"CLIENT_ERROR ") => Self::Refused,
            _ => Self::Strange,
        }
    }
}
