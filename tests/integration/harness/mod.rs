//! What every black-box test shares: real servers, the real binary, a client, and ways to break them.
//!
//! Everything listens on loopback or in a temporary folder, and stops when its value is dropped.

mod client;
mod cluster;
mod dnsmasq;
mod frame;
mod login;
mod memcached;
mod pool;
mod port;
mod process;
mod proxy;
mod relay;
mod release;
mod scripted;
pub mod sidecar;
mod tls;

use std::{
    panic::{self, AssertUnwindSafe},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::UNIX_EPOCH,
};

use base64::{Engine, prelude::BASE64_STANDARD};
pub use client::Client;
pub use cluster::Cluster;
pub use dnsmasq::Dnsmasq;
pub use frame::{Frame, op};
pub use login::Login;
pub use memcached::Memcached;
pub use pool::Pool;
pub use port::{Listener, Port};
pub use process::{PATIENCE, Process, Signal, eventually, output_of, tool};
pub use proxy::{Proxy, mcring};
pub use relay::Relay;
pub use release::{Release, since};
pub use scripted::{Request, Scripted};
pub use tls::{Authority, Identity};

/// Begins the keys of the items that proxies keep on the servers.
pub const RESERVED: &str = "\x01mcring\x01";

/// Runs `action` while each of `loads` is called over and over on a thread of its own.
pub fn under_load<T>(
    loads: impl IntoIterator<Item = impl FnMut() + Send>,
    action: impl FnOnce() -> T,
) -> T {
    let done = &AtomicBool::new(false);
    thread::scope(|scope| {
        for mut load in loads {
            scope.spawn(move || {
                load();
                while !done.load(Ordering::SeqCst) {
                    load();
                }
            });
        }
        let outcome = panic::catch_unwind(AssertUnwindSafe(action));
        done.store(true, Ordering::SeqCst);
        outcome.unwrap_or_else(|cause| panic::resume_unwind(cause))
    })
}

/// `count` distinct keys.
pub fn keys(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("key:{n}")).collect()
}

pub fn base64(key: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(key)
}

pub fn unix_time() -> i64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs().try_into().unwrap()
}

/// A number from the environment, by which a longer or a repeated run is asked for.
pub fn from_environment(name: &str) -> Option<u64> {
    Some(std::env::var(name).ok()?.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

/// Runs memccapable, libmemcached's conformance test, with `-a` for text or `-b` for binary.
pub fn assert_memccapable_passes(protocol: &str) {
    let cluster = Cluster::start();
    let port = cluster.pool.port().to_string();
    let arguments = [protocol, "-h", "127.0.0.1", "-p", &port, "-t", "30"];
    let report = output_of(tool("memccapable").args(arguments));
    assert!(report.contains("All tests passed"), "{report}");
}
