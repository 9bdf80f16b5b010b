//! How the proxy opens a conversation with a server: its login, for one that was started with `-Y`, and
//! the questions that tell what the server is.

use xxhash_rust::xxh3::xxh3_64;

use super::abilities::Abilities;
use crate::protocol::{CRLF, Put, Stats};

/// Asks whether a server wants a login, and is all that can be asked of one that hangs up on the rest.
pub const HELLO: &[u8] = b"version\r\n";
/// `version` comes last, so that its reply marks the end whatever a server makes of the others.
pub const QUESTIONS: &[u8] = b"stats settings\r\nstats\r\nmn\r\nversion\r\n";
/// memcached's answers take about 5 KiB.
pub const MAX_ANSWERS: usize = 64 * 1024;
pub const FULL: &str = "the server is full: it has all the connections that its -c allows";
pub const WANTS_LOGIN: &str = "the server wants a login; set server_auth";

/// The proxy's login to a server. One that took it for an item would find it already expired.
pub fn login(username: &str, password: &[u8]) -> Vec<u8> {
    let mut request = b"set login 0 -1 ".to_vec();
    request.number(username.len() + 1 + password.len()).put(CRLF);
    request.put(username.as_bytes()).put(b" ").put(password).put(CRLF);
    request
}

/// One line of a server's reply to [`HELLO`], to [`QUESTIONS`] or to a login.
#[derive(Clone, Copy, PartialEq)]
pub enum Greeting {
    Open,
    LoggedIn,
    Refused,
    Full,
    Strange,
}

impl Greeting {
    pub fn of(reply: &[u8]) -> Self {
        match reply.strip_suffix(CRLF).filter(|line| !line.contains(&b'\n')) {
            Some(b"STORED") => Self::LoggedIn,
            Some(b"ERROR Too many open connections") => Self::Full,
            Some(line) if line.starts_with(b"VERSION ") => Self::Open,
            Some(line) if line.starts_with(b"CLIENT_ERROR ") => Self::Refused,
            _ => Self::Strange,
        }
    }
}

/// What a server said of itself when a connection was made.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    /// In printable ASCII.
    pub version: String,
    pub abilities: Abilities,
    /// `None` for any other program than memcached, whose figures may not add up as these do.
    pub identity: Option<Identity>,
}

/// Tells one memcached process from the next, and is the same in every proxy. Two that differ are
/// different processes. Two that are equal may be containers that started in the same second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity(pub u64);

impl Profile {
    /// From the answers so far to `asked`: `None` until they are complete, or why there will be none.
    pub fn read(asked: &[u8], answers: &[u8]) -> Result<Option<Self>, &'static str> {
        let lines = || answers.split_inclusive(|&byte| byte == b'\n');
        match lines().next() {
            Some(line) if Greeting::of(line) == Greeting::Full => return Err(FULL),
            Some(b"CLIENT_ERROR unauthenticated\r\n") => return Err(WANTS_LOGIN),
            _ => {}
        }
        let Some(last) = lines().next_back().filter(|line| Greeting::of(line) == Greeting::Open)
        else {
            return Ok(None);
        };
        let version = last.strip_prefix(b"VERSION ").unwrap_or(last).trim_ascii();
        let version: String = version.escape_ascii().take(64).map(char::from).collect();
        let stats = (asked == QUESTIONS).then(|| Stats::parse(answers));
        let knows_mn = lines().any(|line| line == b"MN\r\n");
        let abilities = Abilities::learn(&version, stats.as_ref(), knows_mn);
        let identity = stats.filter(Stats::is_of_memcached).and_then(|stats| Identity::of(&stats));
        Ok(Some(Self { version, abilities, identity }))
    }
}

impl Identity {
    fn of(stats: &Stats) -> Option<Self> {
        // memcached takes both from one clock, so their difference never changes.
        let started = stats.number("time")?.wrapping_sub(stats.number("uptime")?);
        let [port, host, socket] =
            ["tcpport", "inter", "domain_socket"].map(|name| stats.get(name).unwrap_or_default());
        let pid = stats.number("pid")?;
        Some(Self(xxh3_64(format!("{started} {pid} {port} {host} {socket}").as_bytes())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn identity(pid: u32, time: u32, uptime: u32) -> Option<Identity> {
        let answers = format!(
            "STAT growth_factor 2\r\nEND\r\nSTAT pid {pid}\r\nSTAT time {time}\r\nSTAT uptime {uptime}\r\nEND\r\nVERSION 1.6.18\r\n"
        );
        Profile::read(QUESTIONS, answers.as_bytes()).unwrap().unwrap().identity
    }

    #[test]
    fn identity_lasts_as_long_as_the_process() {
        assert_eq!(identity(1, 5000, 10).unwrap(), identity(1, 5900, 910).unwrap());
        assert_ne!(identity(1, 5000, 10), identity(1, 5900, 10));
        assert_ne!(identity(1, 5000, 10), identity(2, 5000, 10));
    }

    #[test]
    fn answers_end_at_the_version_whatever_came_before() {
        let read = |answers: &str| Profile::read(QUESTIONS, answers.as_bytes());
        assert_eq!(read("ERROR\r\nERROR\r\nVERSION 1.4"), Ok(None));
        assert_eq!(read("ERROR\r\nVERSION 1\x1b\r\n").unwrap().unwrap().version, "1\\x1b");
        assert_eq!(read("ERROR Too many open connections\r\n"), Err(FULL));
    }
}
