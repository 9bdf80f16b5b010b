//! What the users have been told, and whether a value that one of them reads is old.
//!
//! A read's time is taken before it is sent, and a write's after its reply has come. A slow machine can therefore
//! only make the check more lenient.

use std::{
    fmt,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant, SystemTime},
};

use crate::harness::keys;

/// How long a write may take to show through another proxy.
pub const LAG: Duration = Duration::from_secs(2);

/// A moment in one run of one proxy. A proxy that is restarted is another process.
#[derive(Clone, Copy)]
pub struct Event {
    pub process: usize,
    pub time: Instant,
}

struct Write {
    verb: &'static str,
    sent: Event,
    acknowledged: Option<Instant>,
}

pub struct History {
    pub keys: Vec<String>,
    /// For each key, its writes and deletes. A write's index is the version in its value.
    writes: Vec<Mutex<Vec<Write>>>,
    /// One process holds a key back while a write to it may still land. The rest of a fleet cannot know to.
    allows_late_writes: bool,
    hits: AtomicU64,
    /// The hits on a value that another process wrote.
    shared_hits: AtomicU64,
    misses: AtomicU64,
    failed: AtomicBool,
}

impl History {
    pub fn new(count: usize, allows_late_writes: bool) -> Self {
        Self {
            keys: keys(count),
            writes: (0..count).map(|_| Mutex::default()).collect(),
            allows_late_writes,
            hits: AtomicU64::new(0),
            shared_hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
            failed: AtomicBool::new(false),
        }
    }

    /// Notes that a write is about to be sent, and returns its value.
    pub fn begin_write(&self, key: usize, verb: &'static str, sent: Event) -> String {
        let mut writes = self.writes_of(key);
        writes.push(Write { verb, sent, acknowledged: None });
        format!("{} {}", self.keys[key], writes.len() - 1)
    }

    /// The key's one writer has had its last write acknowledged.
    pub fn acknowledge(&self, key: usize, time: Instant) {
        self.writes_of(key).last_mut().unwrap().acknowledged = Some(time);
    }

    /// Says what is wrong if `read` may not give `value`.
    pub fn judge(&self, key: usize, read: Event, value: Option<&str>) -> Result<(), String> {
        let Some(value) = value else {
            self.misses.fetch_add(1, SeqCst);
            return Ok(());
        };
        let (name, writes) = (&self.keys[key], self.writes_of(key));
        let version = value.strip_prefix(&format!("{name} ")).and_then(|text| text.parse().ok());
        let version: usize = version
            .filter(|&version| version < writes.len())
            .ok_or_else(|| format!("{name} gave {value:?}, which nobody wrote to it"))?;
        let write = &writes[version];
        let may_be_late = self.allows_late_writes && write.acknowledged.is_none();
        if !may_be_late
            && let Some(newer) = writes[version + 1..].iter().position(|w| w.must_show_to(read))
        {
            let story = writes.iter().enumerate().skip(version).take(newer + 2);
            let story: String = story.map(|(number, w)| format!("\n  {number}: {w}")).collect();
            return Err(format!("{name} gave the old version {version} {read}{story}"));
        }
        // Every key has version 0 before the faults begin, so a hit on that shows little.
        if version > 0 {
            self.hits.fetch_add(1, SeqCst);
            self.shared_hits.fetch_add((write.sent.process != read.process).into(), SeqCst);
        }
        Ok(())
    }

    /// Those whose last write was acknowledged, as was the one before it, which could otherwise have landed later.
    pub fn keys_not_in_doubt(&self) -> impl Iterator<Item = String> {
        let is_sure = |key: &usize| {
            self.writes_of(*key).iter().rev().take(2).all(|write| write.acknowledged.is_some())
        };
        (0..self.keys.len()).filter(is_sure).map(|key| self.keys[key].clone())
    }

    /// A proxy that only ever missed would pass every check.
    pub fn has_many_hits(&self) -> bool {
        let telling = if self.allows_late_writes { &self.shared_hits } else { &self.hits };
        telling.load(SeqCst) > 500
    }

    pub fn fail(&self) {
        self.failed.store(true, SeqCst);
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(SeqCst)
    }

    fn writes_of(&self, key: usize) -> MutexGuard<'_, Vec<Write>> {
        self.writes[key].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Write {
    fn must_show_to(&self, read: Event) -> bool {
        let lag = if self.sent.process == read.process { Duration::ZERO } else { LAG };
        self.acknowledged.is_some_and(|time| time + lag <= read.time)
    }
}

/// `time` as a proxy's log would give it.
pub fn clock(time: Instant) -> impl fmt::Display {
    humantime::format_rfc3339_millis(SystemTime::now() - time.elapsed())
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "through process {} at {}", self.process, clock(self.time))
    }
}

impl fmt::Display for Write {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}, ", self.verb, self.sent)?;
        match self.acknowledged {
            Some(time) => write!(out, "acknowledged at {}", clock(time)),
            None => write!(out, "not acknowledged"),
        }
    }
}

impl fmt::Display for History {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let acknowledged =
            |key| self.writes_of(key).iter().filter(|write| write.acknowledged.is_some()).count();
        let writes: usize = (0..self.keys.len()).map(acknowledged).sum();
        let sent: usize = (0..self.keys.len()).map(|key| self.writes_of(key).len()).sum();
        let Self { hits, shared_hits, misses, .. } = self;
        write!(
            out,
            "{writes} of {sent} writes acknowledged, {misses:?} misses, {hits:?} hits on new values, "
        )?;
        write!(out, "{shared_hits:?} of them on another process's write")
    }
}

#[test]
fn a_value_is_old_at_once_to_the_process_that_replaced_it_and_after_the_lag_to_others() {
    let (history, time) = (History::new(1, true), Instant::now());
    let [old, new] = [0, 1].map(|process| {
        let value = history.begin_write(0, "set", Event { process, time });
        history.acknowledge(0, time);
        value
    });
    let allows =
        |process, time, value: &str| history.judge(0, Event { process, time }, Some(value)).is_ok();
    assert!(!allows(1, time, &old) && allows(1, time, &new));
    assert!(allows(0, time + LAG / 2, &old) && !allows(0, time + LAG, &old));
    assert!(!allows(0, time, "key:1 1") && !allows(0, time, "key:0 2"));
}

#[test]
fn only_in_a_fleet_may_a_write_that_was_not_acknowledged_land_late() {
    for is_fleet in [false, true] {
        let (history, now) =
            (History::new(1, is_fleet), Event { process: 0, time: Instant::now() });
        let lost = history.begin_write(0, "set", now);
        history.begin_write(0, "set", now);
        history.acknowledge(0, now.time);
        assert_eq!(history.judge(0, now, Some(&lost)).is_ok(), is_fleet);
    }
}
