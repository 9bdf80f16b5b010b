//! All that clients wrote and read in one schedule, and the check that no old value came back.
//!
//! A value is *old* if its write was over before another write of the key began, and that other write was
//! acknowledged before the read began: by the reader's own proxy, or at least two seconds earlier by any.
//! A write is over once it has been acknowledged or read. Until then it may land at any time. A write whose
//! proxy died under it is never over, since it may have left a stand-in copy and no hint. With replicas, a write
//! that is read on one copy may have yet to reach another, and so it is not over before it has ended.

use std::{cell::RefCell, fmt, rc::Rc, time::Duration};

use tokio::time::Instant;

/// How long a write through one proxy may take to show through another.
const LAG: Duration = Duration::from_secs(2);

/// The time since the start, and a count that orders the events of one instant.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(Duration, usize);

impl fmt::Display for Moment {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:.3}", self.0.as_secs_f64())
    }
}

/// A write, a delete or a flush. The value that it stores is its position in the history.
struct Write {
    /// `None` for a flush.
    key: Option<usize>,
    proxy: Rc<str>,
    began: Moment,
    acknowledged: Option<Moment>,
    over: Option<Moment>,
    is_orphan: bool,
    has_failed: bool,
}

struct Hit {
    key: usize,
    proxy: Rc<str>,
    began: Moment,
    ended: Moment,
    value: usize,
}

#[derive(Default)]
struct Events {
    count: usize,
    writes: Vec<Write>,
    hits: Vec<Hit>,
}

pub struct History {
    start: Instant,
    has_replicas: bool,
    events: RefCell<Events>,
}

impl History {
    pub fn new(has_replicas: bool) -> Self {
        Self { start: Instant::now(), has_replicas, events: RefCell::default() }
    }

    pub fn now(&self) -> Moment {
        let mut events = self.events.borrow_mut();
        events.count += 1;
        Moment(self.start.elapsed(), events.count)
    }

    /// Returns the value to write, which also names the write.
    pub fn begin_write(&self, key: Option<usize>, proxy: &Rc<str>) -> usize {
        let (began, mut events) = (self.now(), self.events.borrow_mut());
        let write = Write {
            key,
            proxy: proxy.clone(),
            began,
            acknowledged: None,
            over: None,
            is_orphan: false,
            has_failed: false,
        };
        events.writes.push(write);
        events.writes.len() - 1
    }

    pub fn acknowledge(&self, write: usize) {
        let (now, mut events) = (self.now(), self.events.borrow_mut());
        events.writes[write].acknowledged = Some(now);
        events.writes[write].over.get_or_insert(now);
    }

    pub fn orphan(&self, write: usize) {
        self.events.borrow_mut().writes[write].is_orphan = true;
    }

    pub fn fail(&self, write: usize) {
        self.events.borrow_mut().writes[write].has_failed = true;
    }

    /// Whether a write of the key has failed, or lost its proxy, and none has been acknowledged since.
    pub fn is_in_doubt(&self, key: usize) -> bool {
        let writes = &self.events.borrow().writes;
        let of_key = || writes.iter().filter(|write| write.key == Some(key));
        let last_acknowledged =
            of_key().filter_map(|write| write.acknowledged.and(Some(write.began))).max();
        of_key().any(|write| {
            (write.is_orphan || write.has_failed)
                && last_acknowledged.is_none_or(|last| last.0 < write.began.0 + 2 * LAG)
        })
    }

    pub fn hit(&self, key: usize, proxy: &Rc<str>, began: Moment, value: usize) {
        let (now, mut events) = (self.now(), self.events.borrow_mut());
        assert_eq!(events.writes[value].key, Some(key), "another key's value");
        if !self.has_replicas || events.writes[value].has_failed {
            events.writes[value].over.get_or_insert(now);
        }
        events.hits.push(Hit { key, proxy: proxy.clone(), began, ended: now, value });
    }

    pub fn hits(&self) -> usize {
        self.events.borrow().hits.len()
    }

    /// Describes each read that returned an old value, but for one of the `late_copies` in its short life.
    pub fn old_values(&self, late_copies: &[(Vec<u8>, Instant)]) -> Vec<String> {
        let Events { writes, hits, .. } = &*self.events.borrow();
        let judge = |hit: &Hit| {
            let over = writes[hit.value].over.filter(|_| !writes[hit.value].is_orphan)?;
            let mut later = writes.iter().enumerate().skip(hit.value).filter(|(_, write)| {
                write.key.is_none_or(|key| key == hit.key) && write.began > over
            });
            later.find_map(|(number, write)| {
                let acknowledged = write.acknowledged.filter(|&at| at < hit.began)?;
                (write.proxy == hit.proxy || acknowledged.0 + LAG <= hit.began.0).then(|| {
                    format!(
                        "at {} proxy {} read k{} as {}, though proxy {} acknowledged {} {number} at {}",
                        hit.began,
                        hit.proxy,
                        hit.key,
                        hit.value,
                        write.proxy,
                        if write.key.is_some() { "write" } else { "flush" },
                        acknowledged
                    )
                })
            })
        };
        let is_of_late_copy = |hit: &Hit| {
            late_copies.iter().any(|(value, landed)| {
                let landed = *landed - self.start;
                *value == hit.value.to_string().as_bytes()
                    && (landed <= hit.ended.0 && hit.began.0 < landed + LAG)
            })
        };
        hits.iter().filter(|hit| !is_of_late_copy(hit)).filter_map(judge).collect()
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn value_is_old_at_once_through_the_writer_and_after_two_seconds_through_another() {
        let (history, [a, b]) = (History::new(false), ["a", "b"].map(Rc::from));
        for _ in 0..2 {
            history.acknowledge(history.begin_write(Some(0), &a));
        }
        let old_after_a_read_through = |proxy| {
            history.hit(0, proxy, history.now(), 0);
            history.old_values(&[]).len()
        };
        assert_eq!(old_after_a_read_through(&a), 1);
        sleep(LAG - Duration::from_millis(1)).await;
        assert_eq!(old_after_a_read_through(&b), 1);
        sleep(Duration::from_millis(1)).await;
        assert_eq!(old_after_a_read_through(&b), 2);
    }

    #[tokio::test(start_paused = true)]
    async fn unacknowledged_write_may_land_late_but_only_once() {
        let (history, proxy) = (History::new(false), Rc::from("a"));
        let lost = history.begin_write(Some(0), &proxy);
        for old_values in 0..2 {
            history.acknowledge(history.begin_write(Some(0), &proxy));
            history.hit(0, &proxy, history.now(), lost);
            assert_eq!(history.old_values(&[]).len(), old_values);
        }
    }
}
