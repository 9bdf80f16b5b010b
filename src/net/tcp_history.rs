//! How long to wait for a name server over TCP, which a firewall may drop without a word.

use std::time::{Duration, Instant};

/// Short enough for a pool to have its servers, and their addresses, before its first client.
const BRIEF: Duration = Duration::from_millis(150);
const USUAL: Duration = Duration::from_secs(1);
/// The time between tries while TCP fails.
const REST: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) enum TcpHistory {
    #[default]
    Untried,
    Answered {
        at: Instant,
        took: Duration,
    },
    Failing {
        tried: Instant,
    },
}

impl TcpHistory {
    /// How long to wait for a question that is asked `now`, or `None` if it should not be asked. It is
    /// `needed` if the reply over UDP is certainly not whole.
    pub fn wait(&mut self, needed: bool, now: Instant) -> Option<Duration> {
        match self {
            Self::Untried => Some(if needed { USUAL } else { BRIEF }),
            Self::Answered { took, .. } => Some(USUAL.max(*took * 2)),
            Self::Failing { .. } if needed => Some(BRIEF),
            Self::Failing { tried } if now < *tried + REST => None,
            Self::Failing { tried } => {
                *tried = now;
                Some(Duration::ZERO)
            }
        }
    }

    pub fn answered(&mut self, asked: Instant, now: Instant) {
        *self = Self::Answered { at: now, took: now - asked };
    }

    /// A question failed or is overdue. That is old news if another has been answered since.
    pub fn failed(&mut self, asked: Instant) {
        if !matches!(self, Self::Answered { at, .. } if *at >= asked) {
            *self = Self::Failing { tried: asked };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tcp_that_fails_is_waited_for_once_and_then_tried_now_and_again() {
        let (mut tcp, start) = (TcpHistory::default(), Instant::now());
        assert_eq!(tcp.wait(false, start), Some(BRIEF));
        tcp.failed(start);
        assert_eq!(tcp.wait(false, start + REST / 2), None);
        assert_eq!(tcp.wait(true, start + REST / 2), Some(BRIEF));
        assert_eq!(tcp.wait(false, start + REST), Some(Duration::ZERO));
        assert_eq!(tcp.wait(false, start + REST), None);
    }

    #[test]
    fn tcp_that_answers_late_is_given_longer_next_time() {
        let (mut tcp, start) = (TcpHistory::default(), Instant::now());
        tcp.failed(start);
        tcp.answered(start, start + USUAL * 2);
        tcp.failed(start);
        assert_eq!(tcp.wait(false, start + USUAL * 3), Some(USUAL * 4));
    }
}
