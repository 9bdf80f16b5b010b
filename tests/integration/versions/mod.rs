//! Servers other than the usual one: older, newer, started with limits, or themselves a proxy.
//!
//! The tests that choose their releases are ignored, and `make test-versions` runs them.

mod built_in_proxy;
mod dialects;
mod flushes;
mod items;
mod refusals;

use crate::harness::{Cluster, Memcached, Pool, Proxy, Relay, Release};

/// A pool whose only server is `a`, with `b` beside it.
fn before_edit(a: Memcached, b: Memcached, handover: &str) -> Cluster {
    Cluster::of(vec![a, b], |pool| pool.without("b").set("handover", handover).quick_health())
}

/// Replaces `a` by `b`, so that every key moves.
#[track_caller]
fn edit(cluster: &mut Cluster) {
    let b = cluster.address_of("b");
    cluster.edit(|pool| pool.without("a").server("b", &b, 1));
}

/// Every pair of an old owner and a new one.
fn pairs() -> impl Iterator<Item = (Release, Release)> {
    Release::ALL.into_iter().flat_map(|from| Release::ALL.map(|to| (from, to)))
}

/// A proxy that reaches its only server through a relay.
fn relayed(server: &Memcached, settings: impl FnOnce(Pool) -> Pool) -> (Relay, Proxy) {
    let relay = Relay::to(server.address());
    let proxy = Proxy::start(&settings(Pool::new([relay.address()]).quick_health()));
    (relay, proxy)
}
