//! What a proxy does about a file whose layout is not in force. It is handed the counts and the time.

use std::time::Duration;

use tokio::time::Instant;

/// A proxy that was left behind takes the fleet back only when all the others have been gone for this long.
/// They may just be restarting.
const DESERTED: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileStatus {
    /// The file has been edited. After `fleet_wait` the fleet goes ahead with it.
    Ahead,
    /// The file has a layout that the fleet has left. It may be a revert, or only out of date, so after
    /// `fleet_wait` the majority decides.
    Unsure,
    /// The fleet has gone on without it.
    Behind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decision {
    Wait,
    Switch { forced: bool },
    FallBehind,
}

pub struct Waiting {
    pub status: FileStatus,
    since: Instant,
    unopposed_since: Option<Instant>,
}

impl Waiting {
    pub fn new(status: FileStatus, since: Instant) -> Self {
        Self { status, since, unopposed_since: None }
    }

    /// `against` are the proxies with other files, if they are all counted. `with` includes this one.
    pub fn decide(
        &mut self,
        with: u64,
        against: Option<u64>,
        limit: Duration,
        now: Instant,
    ) -> Decision {
        self.unopposed_since = (against == Some(0)).then(|| self.unopposed_since.unwrap_or(now));
        let is_late = now.saturating_duration_since(self.since) >= limit;
        match (self.status, self.unopposed_since) {
            (FileStatus::Behind, Some(since)) if now >= since + DESERTED => {
                Decision::Switch { forced: false }
            }
            (FileStatus::Behind, _) => Decision::Wait,
            (_, Some(_)) => Decision::Switch { forced: false },
            _ if !is_late => Decision::Wait,
            (FileStatus::Ahead, _) => Decision::Switch { forced: true },
            (FileStatus::Unsure, _) => match against {
                None => Decision::Wait,
                Some(against) if with > against => Decision::Switch { forced: true },
                Some(_) => Decision::FallBehind,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_secs(900);

    fn decide(status: FileStatus, with: u64, against: Option<u64>, after: Duration) -> Decision {
        let start = Instant::now();
        let mut waiting = Waiting::new(status, start);
        waiting.decide(with, against, LIMIT, start);
        waiting.decide(with, against, LIMIT, start + after)
    }

    #[test]
    fn edit_waits_for_every_proxy_but_no_longer_than_its_limit() {
        assert_eq!(
            decide(FileStatus::Ahead, 1, Some(0), Duration::ZERO),
            Decision::Switch { forced: false }
        );
        assert_eq!(decide(FileStatus::Ahead, 1, None, Duration::ZERO), Decision::Wait);
        assert_eq!(decide(FileStatus::Ahead, 99, Some(1), LIMIT / 2), Decision::Wait);
        assert_eq!(
            decide(FileStatus::Ahead, 1, Some(99), LIMIT),
            Decision::Switch { forced: true }
        );
    }

    #[test]
    fn one_proxy_with_an_old_file_cannot_take_the_fleet_back() {
        assert_eq!(decide(FileStatus::Unsure, 1, Some(1), LIMIT), Decision::FallBehind);
        assert_eq!(
            decide(FileStatus::Unsure, 2, Some(1), LIMIT),
            Decision::Switch { forced: true }
        );
        assert_eq!(decide(FileStatus::Behind, 2, Some(1), LIMIT), Decision::Wait);
        assert_eq!(decide(FileStatus::Behind, 1, Some(0), DESERTED / 2), Decision::Wait);
        assert_eq!(
            decide(FileStatus::Behind, 1, Some(0), DESERTED),
            Decision::Switch { forced: false }
        );
    }
}
