//! Bursts of commands for one key through several proxies at once, while one of its copies may be missing. Each
//! burst has a key of its own, so that what it leaves is still there to be judged when the fleet is quiet.

use std::{cell::RefCell, rc::Rc};

use futures_util::future::join_all;
use tracing::info;

use super::world::World;

/// What a key holds before its burst.
const FIRST: &str = "first";

struct Race {
    key: String,
    /// A `set` or a `delete` was among its commands.
    was_replaced: bool,
}

pub struct Races {
    world: Rc<World>,
    /// Those in which every command was answered. A write that was not may have reached only some copies.
    answered: RefCell<Vec<Race>>,
}

impl Races {
    pub fn new(world: Rc<World>) -> Self {
        Self { world, answered: RefCell::default() }
    }

    pub async fn run(&self, runner: usize) {
        let mut number = 0;
        while self.world.pause(0..400).await {
            number += 1;
            let race = self.burst(format!("race{runner}.{number}")).await;
            self.answered.borrow_mut().extend(race);
        }
    }

    async fn burst(&self, key: String) -> Option<Race> {
        let World { dice, network, .. } = &*self.world;
        self.request(&format!("set {key} 0 0 {}\r\n{FIRST}\r\n", FIRST.len())).await?;
        if dice.one_in(2) {
            let server = dice.pick(self.world.copies(&key))?;
            info!(server, key, "fault: eviction");
            network.servers[server].memcached.borrow_mut().evict(&key);
        }
        let verbs = ["set", "set", "delete", "add", "replace", "append", "touch", "get", "gets"];
        let verbs = Vec::from_iter((0..dice.roll(2..6)).filter_map(|_| dice.pick(verbs)));
        let command = async |(number, &verb): (usize, &&str)| {
            dice.pause(0..25).await;
            let request = match verb {
                "delete" | "get" | "gets" => format!("{verb} {key}\r\n"),
                "touch" => format!("touch {key} 7200\r\n"),
                _ => format!("{verb} {key} 0 0 1\r\n{number}\r\n"),
            };
            self.request(&request).await
        };
        join_all(verbs.iter().enumerate().map(command))
            .await
            .into_iter()
            .collect::<Option<()>>()?;
        Some(Race { key, was_replaced: verbs.iter().any(|verb| ["set", "delete"].contains(verb)) })
    }

    async fn request(&self, text: &str) -> Option<()> {
        let proxy = self.world.any_proxy()?;
        info!(proxy = %proxy.name, "client: {text:?} begins");
        let answer = proxy.request(text).await;
        info!(proxy = %proxy.name, ?answer, "client: {text:?} ends");
        answer?.ok().map(drop)
    }

    pub fn check(&self) {
        for Race { key, was_replaced } in &*self.answered.borrow() {
            let values = self.world.check_copies_agree(key);
            if *was_replaced
                && !self.world.is_late(key, FIRST)
                && values.iter().any(|value| value.starts_with(FIRST))
            {
                self.world.tally.borrow_mut().old_values.push(format!("{key} ends as {values:?}"));
            }
        }
    }
}
