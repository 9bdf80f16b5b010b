//! Clients that count with `incr` and with `cas`, and lock with `add`. Each comes out wrong if two proxies
//! take one key to different servers. They are judged only in schedules without faults.

use std::{cell::Cell, rc::Rc};

use futures_util::future::join_all;
use tokio::time::Instant;
use tracing::info;

use super::world::World;
use crate::protocol::{Kind, OwnedReply};

/// Of each of the three kinds.
const KEYS: usize = 4;
/// For each kind.
const CLIENTS: usize = 2;

pub struct Updates {
    world: Rc<World>,
    start: Instant,
    /// The increments that each counter has acknowledged.
    by_incr: [Cell<u64>; KEYS],
    by_cas: [Cell<u64>; KEYS],
    is_locked: [Cell<bool>; KEYS],
}

impl Updates {
    pub fn new(world: Rc<World>) -> Self {
        let (by_incr, by_cas, is_locked) = Default::default();
        Self { world, start: Instant::now(), by_incr, by_cas, is_locked }
    }

    pub async fn fill(&self) {
        for (key, _) in self.counters() {
            self.request(&format!("set {key} 0 0 1\r\n0\r\n")).await;
        }
    }

    pub async fn run(&self) {
        let client = async |number: usize| {
            while self.world.pause(0..600).await {
                let key = self.world.dice.roll(0..KEYS);
                match number / CLIENTS {
                    0 => self.incr(key).await,
                    1 => self.cas(key).await,
                    _ => self.lock(key).await,
                }
            }
        };
        join_all((0..3 * CLIENTS).map(client)).await;
    }

    pub async fn check_counters(&self) {
        for (key, count) in self.counters() {
            self.world.check_copies_agree(&key);
            let found = self.request(&format!("get {key}\r\n")).await.and_then(|hit| number(&hit));
            self.judge(found == Some(count), || format!("{key} ends as {found:?}, not {count}"));
        }
    }

    fn counters(&self) -> impl Iterator<Item = (String, u64)> {
        let kinds = [("incr", &self.by_incr), ("cas", &self.by_cas)].into_iter();
        kinds.flat_map(|(kind, counts)| {
            counts.iter().enumerate().map(move |(key, count)| (format!("{kind}{key}"), count.get()))
        })
    }

    async fn incr(&self, key: usize) {
        let has_counted = self.is(Kind::Number, &format!("incr incr{key} 1\r\n")).await;
        self.by_incr[key].update(|count| count + u64::from(has_counted));
        self.judge(has_counted, || format!("incr{key} was not found"));
    }

    async fn cas(&self, key: usize) {
        let found = self.request(&format!("gets cas{key}\r\n")).await;
        let found = found.and_then(|hit| Some((number(&hit)?, hit.as_reply().flags_and_cas().1?)));
        self.judge(found.is_some(), || format!("cas{key} was not found"));
        let Some((count, cas)) = found else { return };
        self.world.dice.pause(0..100).await;
        let value = (count + 1).to_string();
        let request = format!("cas cas{key} 0 0 {} {cas}\r\n{value}\r\n", value.len());
        if self.is(Kind::Stored, &request).await {
            self.by_cas[key].update(|count| count + 1);
        }
    }

    async fn lock(&self, key: usize) {
        if self.is(Kind::Stored, &format!("add lock{key} 0 0 1\r\n1\r\n")).await {
            let was_locked = self.is_locked[key].replace(true);
            self.judge(!was_locked, || format!("lock{key} was taken twice"));
            // Most are held for long, so that others try for them meanwhile.
            self.world.dice.pause(0..1500).await;
            self.is_locked[key].set(false);
            self.request(&format!("delete lock{key}\r\n")).await;
        }
    }

    async fn is(&self, kind: Kind, request: &str) -> bool {
        self.request(request).await.is_some_and(|reply| reply.as_reply().kind == kind)
    }

    async fn request(&self, text: &str) -> Option<OwnedReply> {
        let proxy = loop {
            match self.world.any_proxy() {
                Some(proxy) => break proxy,
                None => self.world.dice.pause(50..100).await,
            }
        };
        let reply = proxy.request(text).await?.ok()?;
        info!(proxy = %proxy.name, ?reply, "client: {text:?} ends");
        reply
    }

    fn judge(&self, is_right: bool, complaint: impl Fn() -> String) {
        let mut tally = self.world.tally.borrow_mut();
        tally.updates += 1;
        if !is_right {
            let time = self.start.elapsed().as_secs_f64();
            tally.wrong_updates.push(format!("at {time:.3} {}", complaint()));
        }
    }
}

fn number(hit: &OwnedReply) -> Option<u64> {
    str::from_utf8(hit.as_reply().data()).ok()?.trim_end().parse().ok()
}
