//! A client's `flush_all` comes while reads through every proxy have missing copies refilled.

use std::cell::Cell;

use futures_util::future::{join, join_all};
use tokio::time::sleep;
use tracing::info;

use super::{CALM, scenario::Scenario, world::World};
use crate::protocol::Answer;

const KEYS: usize = 12;
const READS: usize = 24;
const ROUNDS: usize = 8;

/// Returns the keys that were read after a flush had been acknowledged, or that a server kept.
pub async fn play(seed: u64, copies: usize) -> Vec<String> {
    let world = World::new(seed, Scenario { copies, ..Scenario::default() });
    world.start_all().await;
    let mut survivors = Vec::new();
    for round in 0..ROUNDS {
        let keys = Vec::from_iter((0..KEYS).map(|key| format!("flushed{round}.{key}")));
        join_all(keys.iter().map(|key| set_and_evict(&world, key))).await;
        let is_flushed = Cell::new(false);
        let flush = async {
            world.dice.pause(0..150).await;
            assert!(matches!(world.any_proxy().unwrap().flush_all().await, Some(Ok(_))));
            is_flushed.set(true);
        };
        let reads = keys.iter().map(|key| hits_after_flush(&world, key, &is_flushed));
        let ((), have_hit) = join(flush, join_all(reads)).await;
        sleep(CALM).await;
        for (key, has_hit) in keys.into_iter().zip(have_hit) {
            if has_hit || !world.check_copies_agree(&key).is_empty() {
                survivors.push(key);
            }
        }
    }
    survivors
}

async fn set_and_evict(world: &World, key: &str) {
    request(world, &format!("set {key} 0 0 1\r\nx\r\n")).await.unwrap();
    let server = world.dice.pick(world.copies(key)).unwrap();
    info!(server, key, "fault: eviction");
    world.network.servers[server].memcached.borrow_mut().evict(key);
}

/// A `gets` has the owner refilled by a worker, and a `get` any copy in the background.
async fn hits_after_flush(world: &World, key: &str, is_flushed: &Cell<bool>) -> bool {
    let read = async |_| {
        world.dice.pause(0..700).await;
        let (verb, is_after) = (world.dice.pick(["get", "gets"]).unwrap(), is_flushed.get());
        matches!(request(world, &format!("{verb} {key}\r\n")).await, Ok(Some(_))) && is_after
    };
    join_all((0..READS).map(read)).await.contains(&true)
}

async fn request(world: &World, text: &str) -> Answer {
    world.any_proxy().unwrap().request(text).await.unwrap()
}
