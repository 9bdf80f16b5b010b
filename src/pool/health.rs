//! The verdict on one server, from probes and from real traffic. Handed events and the time.

use std::time::Duration;

use tokio::time::Instant;

use crate::config::HealthConfig;

/// After a failure, the next probe comes this soon, so that a dead server is out in a moment.
const RECHECK: Duration = Duration::from_millis(100);
/// In intervals: how long a failure of traffic is remembered if there is no more traffic.
const MEMORY: u32 = 30;
/// In intervals: an ejection this soon after readmission is a flap, and no flap costs more than this.
const PROBATION: u32 = 60;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FailureSource {
    Probe,
    Traffic,
}

#[derive(Default)]
pub struct Health {
    state: State,
    /// When the last failure that counted was noticed.
    failed: Option<Instant>,
    readmitted: Option<Instant>,
    /// Ejections in a row that each came during probation.
    flaps: u32,
}

enum State {
    /// A good probe clears only `probe_failures`: a server can answer probes and stall on real work.
    Up {
        probe_failures: u32,
        traffic_failures: u32,
    },
    Ejected {
        good_probes: u32,
        not_before: Instant,
    },
}

impl Default for State {
    fn default() -> Self {
        Self::Up { probe_failures: 0, traffic_failures: 0 }
    }
}

impl Health {
    pub fn is_up(&self) -> bool {
        matches!(self.state, State::Up { .. })
    }

    /// Whether it is up, and its last probe was answered.
    pub fn has_answered_last_probe(&self) -> bool {
        matches!(self.state, State::Up { probe_failures: 0, .. })
    }

    /// Something that `began` then has failed. Returns whether that ejects the server.
    pub fn failed(
        &mut self,
        source: FailureSource,
        began: Instant,
        now: Instant,
        config: &HealthConfig,
    ) -> bool {
        match &mut self.state {
            State::Ejected { good_probes, .. } => *good_probes = 0,
            // It was under way during the last failure, so it is the same stall.
            State::Up { .. } if self.failed.is_some_and(|failed| began < failed) => {}
            State::Up { probe_failures, traffic_failures } => {
                match source {
                    FailureSource::Probe => *probe_failures += 1,
                    FailureSource::Traffic => *traffic_failures += 1,
                }
                self.failed = Some(now);
                if *probe_failures + *traffic_failures >= config.eject_after {
                    self.eject(now, config);
                    return true;
                }
            }
        }
        false
    }

    pub fn eject(&mut self, now: Instant, config: &HealthConfig) {
        let flapped = self.readmitted.is_some_and(|then| now < then + config.interval * PROBATION);
        self.flaps = if flapped { self.flaps + 1 } else { 0 };
        let intervals = match self.flaps {
            0 => 0,
            flaps => config.readmit_after.saturating_mul(1 << flaps.min(16)).min(PROBATION),
        };
        self.state =
            State::Ejected { good_probes: 0, not_before: now + config.interval * intervals };
    }

    /// A probe was answered, and clients were `served` since the one before. Returns whether an
    /// ejected server is fit to return.
    pub fn answered(&mut self, served: bool, now: Instant, config: &HealthConfig) -> bool {
        match &mut self.state {
            State::Up { probe_failures, traffic_failures } => {
                *probe_failures = 0;
                let quiet = config.interval * if served { 1 } else { MEMORY };
                if self.failed.is_none_or(|failed| now >= failed + quiet) {
                    *traffic_failures = 0;
                }
                false
            }
            State::Ejected { good_probes, not_before } => {
                *good_probes = good_probes.saturating_add(1);
                *good_probes >= config.readmit_after && now >= *not_before
            }
        }
    }

    pub fn readmit(&mut self, now: Instant) {
        self.state = State::default();
        (self.failed, self.readmitted) = (Some(now), Some(now));
    }

    /// How long to wait for the next probe.
    pub fn pause(&self, config: &HealthConfig) -> Duration {
        match self.state {
            State::Up { probe_failures: 1.., .. } => config.interval.min(RECHECK),
            _ => config.interval,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::OnEject;

    const SECOND: Duration = Duration::from_secs(1);
    const CONFIG: HealthConfig = HealthConfig {
        interval: SECOND,
        eject_after: 3,
        readmit_after: 2,
        on_eject: OnEject::Rehash,
    };

    struct Rig {
        health: Health,
        now: Instant,
    }

    impl Rig {
        fn new() -> Self {
            Self { health: Health::default(), now: Instant::now() }
        }

        /// Something that begins now and times out.
        fn stall(&mut self, source: FailureSource) -> bool {
            let began = self.now;
            self.now += SECOND / 2;
            self.health.failed(source, began, self.now, &CONFIG)
        }

        fn probe(&mut self, served: bool) -> bool {
            self.now += SECOND;
            self.health.answered(served, self.now, &CONFIG)
        }

        /// Ejects the server, and returns how many good probes bring it back.
        fn outage(&mut self) -> usize {
            while !self.stall(FailureSource::Traffic) {}
            let probes = (1..).find(|_| self.probe(false)).unwrap();
            self.health.readmit(self.now);
            probes
        }
    }

    #[test]
    fn three_failures_in_a_row_eject() {
        let mut rig = Rig::new();
        let verdicts = [FailureSource::Traffic, FailureSource::Probe, FailureSource::Probe]
            .map(|source| rig.stall(source));
        assert_eq!(verdicts, [false, false, true]);
    }

    #[test]
    fn one_stall_is_one_failure() {
        let mut rig = Rig::new();
        for _ in 0..500 {
            assert!(!rig.health.failed(FailureSource::Traffic, rig.now, rig.now + SECOND, &CONFIG));
        }
    }

    #[test]
    fn good_probes_do_not_excuse_failing_traffic() {
        let mut rig = Rig::new();
        let verdicts = [(); 3].map(|()| {
            rig.probe(false);
            rig.stall(FailureSource::Traffic)
        });
        assert_eq!(verdicts, [false, false, true]);
    }

    #[test]
    fn served_traffic_clears_old_failures() {
        let mut rig = Rig::new();
        for _ in 0..10 {
            assert!(!rig.stall(FailureSource::Traffic));
            rig.probe(true);
        }
    }

    #[test]
    fn failed_probe_restarts_the_count_for_readmission() {
        let mut rig = Rig::new();
        while !rig.stall(FailureSource::Probe) {}
        assert!(!rig.probe(false));
        rig.stall(FailureSource::Probe);
        assert_eq!([rig.probe(false), rig.probe(false)], [false, true]);
    }

    #[test]
    fn flapping_server_stays_out_longer_up_to_a_cap() {
        let mut rig = Rig::new();
        assert_eq!([(); 7].map(|()| rig.outage()), [2, 4, 8, 16, 32, 60, 60]);
        rig.now += SECOND * PROBATION;
        assert_eq!(rig.outage(), 2);
    }
}
