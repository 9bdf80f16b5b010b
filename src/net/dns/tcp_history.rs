//! How long to wait for a name server over TCP, which a firewall may drop without a word.

use std::time::{Duration, Instant};

/// Short enough for a pool to have its servers, and their addresses, before its first client.
const SHORT_WAIT: Duration = Duration::from_millis(150);
const USUAL_WAIT: Duration = Duration::from_secs(1);
/// The time between tries while TCP fails.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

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
            Self::Untried => Some(if needed { USUAL_WAIT } else { SHORT_WAIT }),
            Self::Answered { took, .. } => Some(USUAL_WAIT.max(*took * 2)),
            Self::Failing { .. } if needed => Some(SHORT_WAIT),
            Self::Failing { tried } if now < *tried + RETRY_INTERVAL => None,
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
        assert_eq!(tcp.wait(false, start), Some(SHORT_WAIT));
        tcp.failed(start);
        assert_eq!(tcp.wait(false, start + RETRY_INTERVAL / 2), None);
        assert_eq!(tcp.wait(true, start + RETRY_INTERVAL / 2), Some(SHORT_WAIT));
        assert_eq!(tcp.wait(false, start + RETRY_INTERVAL), Some(Duration::ZERO));
        assert_eq!(tcp.wait(false, start + RETRY_INTERVAL), None);
    }

    #[test]
    fn tcp_that_answers_late_is_given_longer_next_time() {
        let (mut tcp, start) = (TcpHistory::default(), Instant::now());
        tcp.failed(start);
        tcp.answered(start, start + USUAL_WAIT * 2);
        tcp.failed(start);
        assert_eq!(tcp.wait(false, start + USUAL_WAIT * 3), Some(USUAL_WAIT * 4));
    }
}
