//! Logging in: memcached's text `set` (its `-Y`) and binary SASL PLAIN (its `-S`).
//!
//! [`Login`] asks for input a message at a time and never past its end, so whatever a client sent behind
//! its login is still unread when the session starts. Nothing that a client sent appears in a verdict.

use ring::digest::{Context, Digest, SHA256};
use subtle::ConstantTimeEq;

use super::binary::{self, ErrorStatus, HEADER_LEN, Header};
use crate::protocol::{
    CRLF, VERSION,
    words::{self, Words},
};

/// Room for a `set` with the longest key.
pub const MAX_LINE: usize = 512;
const MAX_TOKEN: usize = 4096;

const OP_VERSION: u8 = 0x0b;
const OP_LIST: u8 = 0x20;
const OP_AUTH: u8 = 0x21;
const OP_STEP: u8 = 0x22;
const STATUS_CONTINUE: u16 = 0x21;

/// The credentials that clients must present. It holds a digest, so that the time that a comparison
/// takes shows neither their bytes nor their lengths.
#[derive(Clone)]
pub struct Login(Digest);

#[derive(Debug, PartialEq)]
pub enum Progress {
    /// Call again with exactly this many bytes in all.
    Need(usize),
    /// The input was one whole message. Send the reply.
    Done(Vec<u8>, Verdict),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Admitted,
    /// A question that anyone may ask, which is no fault.
    Answered,
    /// The client may try again.
    Refused(&'static str),
    /// The client is to be disconnected.
    Dismissed(&'static str),
}

const NO_LOGIN: &str = "it sent a command before logging in";
const WRONG: &str = "wrong user name or password";
const MALFORMED: &str = "its login is malformed, or is an ordinary set";

impl Login {
    pub fn new(username: &[u8], password: &[u8]) -> Self {
        let mut digest = Context::new(&SHA256);
        for part in [&username.len().to_be_bytes(), username, password] {
            digest.update(part);
        }
        Self(digest.finish())
    }

    /// Judges the message that `input` begins.
    pub fn next(&self, input: &[u8]) -> Progress {
        match input.first() {
            Some(&binary::REQUEST) => self.binary(input),
            _ => self.text(input),
        }
    }

    fn admits(&self, username: &[u8], password: &[u8]) -> bool {
        Self::new(username, password).0.as_ref().ct_eq(self.0.as_ref()).into()
    }

    fn text(&self, input: &[u8]) -> Progress {
        let error =
            |text, verdict| Progress::Done(format!("CLIENT_ERROR {text}\r\n").into(), verdict);
        let Some(end) = memchr::memchr(b'\n', input) else {
            return match input.len() {
                length @ ..MAX_LINE => Progress::Need(length + 1),
                _ => error("unauthenticated", Verdict::Dismissed(NO_LOGIN)),
            };
        };
        let ([verb, _, _, _, length], _) = Words::new(input[..end].trim_ascii_end()).fields();
        let length = match (verb, words::length(length)) {
            (b"set", Some(length @ ..=MAX_TOKEN)) => length,
            (b"set", Some(_)) => return error("unauthenticated", Verdict::Dismissed(MALFORMED)),
            // This is how a health check or another proxy finds out that a login is wanted.
            (b"version", _) => return error("unauthenticated", Verdict::Answered),
            _ => return error("unauthenticated", Verdict::Refused(NO_LOGIN)),
        };
        let total = end + 1 + length + CRLF.len();
        let Some(block) = input.get(end + 1..total) else { return Progress::Need(total) };
        let Some(token) = block.strip_suffix(CRLF) else {
            return error("bad command line termination", Verdict::Refused(MALFORMED));
        };
        match memchr::memchr(b' ', token) {
            None => error("bad authentication token format", Verdict::Refused(MALFORMED)),
            Some(space) if self.admits(&token[..space], &token[space + 1..]) => {
                Progress::Done(b"STORED\r\n".into(), Verdict::Admitted)
            }
            Some(_) => error("authentication failure", Verdict::Refused(WRONG)),
        }
    }

    fn binary(&self, input: &[u8]) -> Progress {
        let Some((header, body)) = input.split_first_chunk::<HEADER_LEN>() else {
            return Progress::Need(HEADER_LEN);
        };
        let Header { context, key_len, extras_len, body_len, .. } = Header::read(header);
        let respond = |status, body: &str, verdict| {
            let mut reply = Vec::new();
            context.write_body(status, body.as_bytes(), &mut reply);
            Progress::Done(reply, verdict)
        };
        let refuse = |verdict| respond(ErrorStatus::FORBIDDEN.0, ErrorStatus::FORBIDDEN.1, verdict);
        if body_len > MAX_TOKEN {
            return refuse(Verdict::Dismissed(NO_LOGIN));
        }
        let Some(body) = body.get(..body_len) else { return Progress::Need(HEADER_LEN + body_len) };
        let Some(parts) = body.split_at_checked(key_len).filter(|_| extras_len == 0) else {
            return refuse(Verdict::Dismissed(NO_LOGIN));
        };
        match (context.opcode, parts) {
            (OP_VERSION, ([], [])) => respond(0, VERSION, Verdict::Answered),
            (OP_LIST, ([], [])) => respond(0, "PLAIN", Verdict::Answered),
            (OP_AUTH, (b"PLAIN", [])) => respond(STATUS_CONTINUE, "", Verdict::Answered),
            (OP_AUTH | OP_STEP, (b"PLAIN", token)) => {
                // The first field is whom to act as, which means nothing with one user.
                match token.splitn(3, |&byte| byte == 0).collect::<Vec<_>>()[..] {
                    [_, username, password] if self.admits(username, password) => {
                        respond(0, "Authenticated", Verdict::Admitted)
                    }
                    _ => refuse(Verdict::Refused(WRONG)),
                }
            }
            (OP_AUTH | OP_STEP, _) => refuse(Verdict::Refused("its SASL mechanism is not PLAIN")),
            _ => refuse(Verdict::Dismissed(NO_LOGIN)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Put, greeting};

    /// The verdict on the first message and its length, unless the stream ends first.
    fn judge(stream: &[u8]) -> Option<(Verdict, usize)> {
        let (login, mut have) = (Login::new(b"app", b"open sesame"), 0);
        loop {
            match login.next(stream.get(..have)?) {
                Progress::Need(total) => {
                    assert!(have < total && total <= MAX_LINE + MAX_TOKEN + 2, "{have} {total}");
                    have = total;
                }
                Progress::Done(_, verdict) => return Some((verdict, have)),
            }
        }
    }

    fn logins() -> [Vec<u8>; 2] {
        let mut sasl = vec![0x80, OP_AUTH, 0, 5, 0, 0, 0, 0, 0, 0, 0, 21];
        sasl.put(&[0; 12]).put(b"PLAIN\0app\0open sesame");
        [greeting::login("app", b"open sesame"), sasl]
    }

    #[test]
    fn login_takes_nothing_of_what_follows_it() {
        for login in logins() {
            let stream = [&login[..], b"get k\r\n"].concat();
            assert_eq!(judge(&stream), Some((Verdict::Admitted, login.len())));
        }
    }

    #[test]
    fn user_name_and_password_do_not_run_together() {
        assert!(!Login::new(b"app", b"secret").admits(b"apps", b"ecret"));
    }

    #[test]
    fn damaged_login_stays_in_bounds_and_is_admitted_only_with_the_password() {
        let mut rng = fastrand::Rng::with_seed(1);
        for login in logins().iter().cycle().take(5000) {
            let mut stream = [&login[..], &[b'9'; 600]].concat();
            for _ in 0..rng.usize(1..4) {
                stream[rng.usize(..login.len())] = rng.u8(..);
            }
            if let Some((Verdict::Admitted, used)) = judge(&stream) {
                assert!(stream[..used].trim_ascii_end().ends_with(b"open sesame"));
            }
        }
    }
}
