//! Clients that write and read, each time through any proxy that is serving.

use std::rc::Rc;

use futures_util::future::join_all;
use tracing::info;

use super::{
    history::History,
    world::{WORKERS, World},
};
use crate::{protocol::Status, simulation::proxy::Proxy};

/// The keys below this are written again and again. The rest are written once, before anything happens.
pub const BUSY_KEYS: usize = 16;
const KEYS: usize = BUSY_KEYS + 100;

pub struct Clients {
    pub world: Rc<World>,
    pub history: History,
}

impl Clients {
    pub async fn fill(&self) {
        let set = async |key| {
            let proxy = self.world.any_proxy().unwrap();
            assert!(self.write(&proxy, key, "set").await, "a write failed before any fault");
        };
        join_all((0..KEYS).map(set)).await;
    }

    /// Most pauses are long enough for an old value to show.
    pub async fn keep_writing(&self, key: usize) {
        let World { dice, .. } = &*self.world;
        while self.world.pause(if dice.one_in(3) { 0..400 } else { 0..12_000 }).await {
            let Some(proxy) = self.world.any_proxy() else { continue };
            let verb = dice.pick(["set", "set", "set", "ms", "replace", "delete", "delete"]);
            self.write(&proxy, key, verb.unwrap()).await;
            if dice.one_in(2) && proxy.is_serving() {
                self.read(&proxy, key).await;
            }
        }
    }

    /// Reads one key, of any kind that can be judged now.
    pub async fn read_any(&self) {
        let World { dice, scenario, .. } = &*self.world;
        let Some(proxy) = self.world.any_proxy() else { return };
        if scenario.is_faultless() && dice.one_in(3) {
            self.read_untouched(&proxy, dice.roll(BUSY_KEYS..KEYS)).await;
        } else {
            self.read(&proxy, dice.roll(0..BUSY_KEYS)).await;
        }
    }

    pub async fn read_all(&self) {
        let read = async |key| {
            let proxy = self.world.any_proxy().unwrap();
            match key {
                ..BUSY_KEYS => drop(self.read(&proxy, key).await),
                _ => self.read_untouched(&proxy, key).await,
            }
        };
        join_all((0..KEYS).map(read)).await;
    }

    /// Copies must agree. Those of a key that is never written again must all be there, or none.
    pub fn check_copies(&self) {
        for number in (0..KEYS).filter(|&key| !self.history.is_in_doubt(key)) {
            let key = format!("k{number}");
            let (found, wanted) =
                (self.world.check_copies_agree(&key).len(), self.world.copies(&key).len());
            if number >= BUSY_KEYS && (1..wanted).contains(&found) {
                let complaint = format!("{key} ends with {found} of {wanted} copies");
                self.world.tally.borrow_mut().missing_copies.push(complaint);
            }
        }
    }

    pub async fn flush_all(&self) {
        let Some(proxy) = self.world.any_proxy() else { return };
        let write = self.history.begin_write(None, &proxy.name);
        let answer = proxy.flush_all().await;
        info!(proxy = %proxy.name, write, ?answer, "client: flush_all");
        if let Some(Ok(_)) = answer {
            self.history.acknowledge(write);
        }
    }

    /// Returns whether it was acknowledged.
    async fn write(&self, proxy: &Rc<Proxy>, key: usize, verb: &str) -> bool {
        let write = self.history.begin_write(Some(key), &proxy.name);
        let length = write.to_string().len();
        let request = match verb {
            "delete" => format!("delete k{key}\r\n"),
            "ms" => format!("ms k{key} {length} T3600\r\n{write}\r\n"),
            _ => format!("{verb} k{key} 0 0 {length}\r\n{write}\r\n"),
        };
        info!(proxy = %proxy.name, write, "client: {verb} k{key} begins");
        let Some(answer) = proxy.request(&request).await else {
            self.history.orphan(write);
            return false;
        };
        let reply = answer.inspect_err(|_| self.history.fail(write)).ok().flatten();
        let is_done = reply.is_some_and(|reply| reply.as_reply().status() != Status::NotStored);
        info!(proxy = %proxy.name, write, is_done, "client: {verb} k{key} ends");
        if is_done {
            self.history.acknowledge(write);
        }
        is_done
    }

    /// Returns whether it hit.
    async fn read(&self, proxy: &Rc<Proxy>, key: usize) -> bool {
        let request = match self.world.dice.roll(0..4) {
            0 => format!("gets k{key}\r\n"),
            1 => format!("mg k{key} v\r\n"),
            _ => format!("get k{key}\r\n"),
        };
        let began = self.history.now();
        let reply = proxy.request(&request).await.and_then(Result::ok).flatten();
        let value =
            reply.and_then(|reply| str::from_utf8(reply.as_reply().data()).ok()?.parse().ok());
        info!(proxy = %proxy.name, value, "client: {} ends", request.trim_end());
        let is_judged = |value: &usize| !self.world.is_late(&format!("k{key}"), &value.to_string());
        value.filter(is_judged).inspect(|&value| self.history.hit(key, &proxy.name, began, value));
        value.is_some()
    }

    async fn read_untouched(&self, proxy: &Rc<Proxy>, key: usize) {
        let (began, mut has_hit) = (self.history.now(), self.read(proxy, key).await);
        // A real worker pings its idle connections. A model one finds out here that a cut has left one dead.
        for _ in 0..if self.world.scenario.cuts { 2 * WORKERS } else { 0 } {
            has_hit = has_hit || self.read(&self.world.any_proxy().unwrap(), key).await;
        }
        let mut tally = self.world.tally.borrow_mut();
        tally.untouched_reads += 1;
        if !has_hit {
            tally.untouched_misses.push(format!("at {began} proxy {} missed k{key}", proxy.name));
        }
    }
}
