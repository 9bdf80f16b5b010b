//! When a proxy may put the routes in its file in force for all. It is handed what it knows, and the time.

use std::time::Duration;

use tokio::time::Instant;

use crate::pool::fleet::SPREAD;

/// By now every proxy has read a new plan, and has said which table its own file has.
pub const HEARD: Duration = SPREAD.saturating_add(Duration::from_millis(400));

/// A table in this proxy's file that is not in force.
pub struct OwnProposal {
    since: Instant,
    /// Since when the servers have had it.
    pub stored_at: Option<Instant>,
    is_logged: bool,
}

/// What a proxy knows of the others.
#[derive(Clone, Copy)]
pub enum Others {
    None,
    /// They may have the table in force in their files.
    Unknown,
    /// At this time no other proxy had the table in force in its file.
    AgreedAt(Instant),
    /// Some have the table in force in their files. They `can_follow` if they have the pools of the proposal.
    Opposed {
        can_follow: bool,
    },
}

impl OwnProposal {
    pub fn new(since: Instant) -> Self {
        Self { since, stored_at: None, is_logged: false }
    }

    /// Returns whether the log has yet to say that it waits, and takes it that it now will.
    pub fn is_news(&mut self) -> bool {
        !std::mem::replace(&mut self.is_logged, true)
    }

    /// A table that the fleet `has_left` may be only an old file, so it never goes ahead against the others.
    pub fn is_due(&self, others: Others, has_left: bool, limit: Duration, now: Instant) -> bool {
        let was_heard = |time: Instant| self.stored_at.is_some_and(|stored| time >= stored + HEARD);
        match others {
            Others::None => true,
            Others::Unknown => false,
            Others::AgreedAt(time) => was_heard(time),
            Others::Opposed { can_follow } => {
                can_follow && !has_left && now >= self.since + limit && was_heard(now)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_secs(900);

    #[test]
    fn proposal_waits_until_every_proxy_could_have_objected() {
        let start = Instant::now();
        let mut proposal = OwnProposal::new(start);
        assert!(proposal.is_due(Others::None, true, LIMIT, start));
        assert!(!proposal.is_due(Others::AgreedAt(start + HEARD), false, LIMIT, start + HEARD));
        proposal.stored_at = Some(start);
        assert!(!proposal.is_due(Others::AgreedAt(start + HEARD / 2), false, LIMIT, start + HEARD));
        assert!(proposal.is_due(Others::AgreedAt(start + HEARD), true, LIMIT, start + HEARD));
        assert!(!proposal.is_due(Others::Unknown, false, LIMIT, start + 2 * LIMIT));
    }

    #[test]
    fn only_new_routes_that_all_can_follow_go_ahead_against_other_proxies() {
        let start = Instant::now();
        let proposal = OwnProposal { stored_at: Some(start), ..OwnProposal::new(start) };
        let [able, unable] = [true, false].map(|can_follow| Others::Opposed { can_follow });
        assert!(!proposal.is_due(unable, false, LIMIT, start + 2 * LIMIT));
        assert!(!proposal.is_due(able, false, LIMIT, start + LIMIT / 2));
        assert!(proposal.is_due(able, false, LIMIT, start + LIMIT));
        assert!(!proposal.is_due(able, true, LIMIT, start + 2 * LIMIT));
    }
}
