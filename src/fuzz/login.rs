//! The bytes of a client that has not logged in.

use super::stretched;
use crate::protocol::login::{Login, Progress, Verdict};

/// A line, a token and its line end.
const MAX_MESSAGE: usize = 512 + 4096 + 2;

/// Only the password admits, and a message is judged alike whether or not more has arrived behind it.
pub fn login(input: &[u8]) {
    let (login, input) = (Login::new(b"app", b"sesame"), stretched(input));
    let (mut unread, mut asked) = (&input[..], 0);
    while let Some(message) = unread.get(..asked) {
        match login.next(message) {
            Progress::Need(need) => {
                assert!((asked + 1..=MAX_MESSAGE).contains(&need), "{asked}, then {need}");
                asked = need;
            }
            Progress::Done(_, Verdict::Dismissed(_)) => return,
            Progress::Done(reply, verdict) => {
                let knows =
                    [&b"\napp sesame\r\n"[..], b"\0app\0sesame"].map(|end| message.ends_with(end));
                assert!(verdict != Verdict::Admitted || knows.contains(&true));
                assert_eq!(login.next(unread), Progress::Done(reply, verdict));
                (unread, asked) = (&unread[asked..], 0);
            }
        }
    }
}
