//! What is done to the proxies: they are stopped, killed, started and given new files.

use std::{cell::Cell, rc::Rc, time::Duration};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::world::World;

/// Requests in the middle of a write's hints, a replay, a move, a sweep and a change of notices.
const DELICATE: [&str; 8] =
    ["append ", "delete ", "delete ", "mg ", "ms ", "md ", "lru_crawler ", "cas "];

pub struct Operator {
    world: Rc<World>,
    /// The file that every host is meant to have.
    wanted: Cell<usize>,
}

impl Operator {
    pub fn new(world: Rc<World>) -> Self {
        Self { world, wanted: Cell::new(0) }
    }

    /// A proxy that dies takes a while to be replaced.
    pub async fn keep_replacing_proxies(&self) {
        let World { dice, hosts, network, scenario, .. } = &*self.world;
        while self.world.pause(0..if scenario.kills { 8000 } else { 20_000 }).await {
            let host = dice.roll(0..hosts.len());
            let gracefully = !scenario.kills || dice.one_in(4);
            if !gracefully && !dice.one_in(3) {
                let request = network.next_request(host, dice.pick(DELICATE).unwrap());
                let _ = timeout(Duration::from_secs(5), request).await;
            }
            let Ok(_turn) = hosts[host].turn.try_lock() else { continue };
            if self.may_stop(host) {
                self.world.stop(host, gracefully).await;
                self.world.pause(if dice.one_in(2) { 0..300 } else { 0..6000 }).await;
                self.world.start(host).await;
            }
        }
    }

    /// The next edit, or a revert, may come before the last has reached every host.
    pub async fn keep_editing(&self) {
        let World { dice, hosts, lists, scenario, .. } = &*self.world;
        let mut pause = 0..4000;
        while scenario.has_edits() && self.world.pause(pause).await {
            let others = (0..lists.len()).filter(|&file| file != self.wanted.get());
            self.wanted.set(dice.pick(others).unwrap());
            let by_restart =
                scenario.restarts && self.world.is_named && (!scenario.reloads || dice.one_in(2));
            let spread = dice.pick([100, 3000, 9000]).unwrap();
            let deliver = async |host| {
                // It misses this file.
                if dice.one_in(8) {
                    return;
                }
                if self.world.pause(0..spread).await {
                    self.deliver(host, by_restart).await;
                }
            };
            join_all((0..hosts.len()).map(deliver)).await;
            pause = if dice.one_in(2) { 0..3000 } else { 0..16_000 };
        }
    }

    /// Gives the last file to the hosts that have missed it.
    pub async fn finish(&self) {
        for host in 0..self.world.hosts.len() {
            self.deliver(host, !self.world.scenario.reloads).await;
        }
    }

    async fn deliver(&self, number: usize, by_restart: bool) {
        let host = &self.world.hosts[number];
        let _turn = host.turn.lock().await;
        if host.file.get() == self.wanted.get() {
            return;
        }
        if !by_restart {
            return self.world.reload(number, self.wanted.get()).await;
        }
        let is_starting = || host.proxy.borrow().as_ref().is_some_and(|proxy| !proxy.is_serving());
        while is_starting() || !self.may_stop(number) {
            sleep(Duration::from_millis(100)).await;
        }
        self.world.stop(number, true).await;
        host.file.set(self.wanted.get());
        self.world.dice.pause(0..1000).await;
        self.world.start(number).await;
    }

    fn may_stop(&self, host: usize) -> bool {
        let World { scenario, hosts, .. } = &*self.world;
        let is_serving =
            hosts[host].proxy.borrow().as_ref().is_some_and(|proxy| proxy.is_serving());
        (is_serving || scenario.kills)
            && !self.world.may_lack_notices()
            && (self.world.has_others(host) || !self.world.needs_a_survivor())
    }
}
