//! What every black-box test shares: real servers, the real binary, a client, and ways to break them.
//!
//! Everything listens on loopback or in a temporary folder, and stops when its value is dropped.

#![allow(dead_code, unused_imports, reason = "the tests that use the rest are not all written")]

mod client;
mod cluster;
mod memcached;
mod pool;
mod port;
mod process;
mod proxy;
mod relay;
mod scripted;

use std::{
    thread,
    time::{Duration, Instant},
};

pub use client::{Client, Item};
pub use cluster::Cluster;
pub use memcached::Memcached;
pub use pool::Pool;
pub use port::{Listener, Port};
pub use process::{Process, Signal, tool};
pub use proxy::{Proxy, mcring};
pub use relay::Relay;
pub use scripted::{Request, Scripted};

/// How long anything may take before a test gives up. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Waits until `condition` holds; `what` completes the sentence "gave up waiting until ...".
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// `count` distinct keys.
pub fn keys(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("key:{n}")).collect()
}
