//! The journal through changes of topology, with the review held back as a long journal would hold it.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::*;
use crate::{
    config::{Config, JournalConfig},
    net::Endpoint,
    protocol::{Key, KeyBuf},
};

/// A pool of three, and a key whose failover order is the servers 0, 1 and 2.
fn pool() -> (Arc<Pool>, KeyBuf) {
    let text = "[pools.main]\nlisten = '127.0.0.1:9'\nservers = ['127.0.0.1:1', '127.0.0.1:2', '127.0.0.1:3']";
    let config = Config::parse(text.as_bytes(), "test".as_ref()).unwrap().pools.remove(0);
    let (pool, placement) = (Pool::new(&config, 1, Arc::default()).0, Arc::new(config.placement()));
    let mut names = (0..).map(|number| format!("key:{number}"));
    let name = names.find(|name| placement.failover(name.as_bytes()).eq(0..3)).unwrap();
    let servers = config.servers.iter().zip(0..);
    let servers = servers
        .map(|(server, id)| Arc::new(Server::new(id, server.address.clone(), ServerKind::Own, 1)));
    let mut topology = Topology::clone(&pool.topology());
    topology.layout = Layout { placement, servers: servers.collect() };
    pool.publish(topology);
    (pool, Key::new(name.as_bytes()).unwrap().into())
}

fn publish(pool: &Pool, ejected: &[ServerId]) {
    let mut topology = Topology::clone(&pool.topology());
    topology.set_peers(|server| {
        let endpoint = Arc::new(Endpoint::new(server.address.clone(), Arc::default()));
        Some(Peer { server: server.clone(), endpoint, is_up: !ejected.contains(&server.id) })
    });
    pool.publish(topology);
}

fn write(pool: &Pool, key: &KeyBuf) {
    pool.record_write(key, &pool.topology().places(key.as_key()), true, false);
}

fn stale_on(pool: &Pool, key: &KeyBuf) -> Vec<ServerId> {
    let servers = pool.topology().layout.servers.clone();
    let stale = servers.iter().filter(|server| pool.journal.is_stale(server, key.as_key()));
    stale.map(|server| server.id).collect()
}

#[test]
fn copy_is_stale_before_a_second_outage_can_send_reads_to_it() {
    let (pool, key) = pool();
    publish(&pool, &[0]);
    write(&pool, &key);
    publish(&pool, &[]);
    assert_eq!(stale_on(&pool, &key), [0], "a readmission waited for the review");
    publish(&pool, &[0]);
    assert_eq!(stale_on(&pool, &key), [0, 1]);
}

#[test]
fn copy_is_stale_before_its_ejected_stand_in_returns() {
    let (pool, key) = pool();
    publish(&pool, &[0]);
    write(&pool, &key);
    publish(&pool, &[0, 1]);
    publish(&pool, &[0]);
    assert_eq!(stale_on(&pool, &key), [0, 1]);
}

#[test]
fn readmissions_in_a_row_wait_for_no_review() {
    let (pool, key) = pool();
    publish(&pool, &[0, 1]);
    write(&pool, &key);
    publish(&pool, &[0]);
    publish(&pool, &[]);
    assert_eq!(stale_on(&pool, &key), [0, 1]);
    while pool.review_copies(1) {}
    assert_eq!(stale_on(&pool, &key), [0, 1, 2]);
}

#[test]
fn copy_stays_good_while_its_server_goes_on_standing_in() {
    let (pool, key) = pool();
    publish(&pool, &[0, 2]);
    write(&pool, &key);
    publish(&pool, &[0]);
    while pool.review_copies(1) {}
    assert_eq!(stale_on(&pool, &key), [0]);
    assert!(pool.journal.lock().has_copy(1, key.as_key()));
}

#[test]
fn write_to_a_stand_in_that_a_readmission_overtakes_is_served_nowhere() {
    let (pool, key) = pool();
    publish(&pool, &[0]);
    let routed_by = pool.topology();
    publish(&pool, &[]);
    pool.record_write(&key, &routed_by.places(key.as_key()), true, false);
    assert_eq!(stale_on(&pool, &key), [0, 1]);
}

#[test]
fn next_owner_is_only_cleared_until_its_time_has_come_unless_it_is_an_old_owner_too() {
    let (pool, key) = pool();
    publish(&pool, &[]);
    let mut topology = Topology::clone(&pool.topology());
    let servers = topology.layout.servers.iter().rev().cloned().collect();
    let layout = Layout { servers, ..topology.layout.clone() };
    topology.next_layout = Some(layout.clone());
    let roles = |topology: &Topology| {
        Vec::from_iter(topology.places(key.as_key()).old().map(|old| (old.server.id, old.role)))
    };
    let now = Instant::now();
    for (from, role) in [
        (Some(now), Role::OldOwner),
        (Some(now + Duration::from_hours(1)), Role::Leftover),
        (None, Role::Leftover),
    ] {
        topology.next_is_read_from = from;
        assert_eq!(roles(&topology), [(2, role)]);
    }
    let (since, until, number) = (now, now, None);
    topology.old_layouts.push(OldLayout {
        layout,
        since,
        until,
        fingerprint: 0,
        number,
        is_ending: false,
    });
    assert_eq!(roles(&topology), [(2, Role::OldOwner)]);
}

#[test]
fn journal_keeps_to_its_size_without_a_probe() {
    let (pool, _) = pool();
    let max_size = 1000;
    pool.journal.lock().configure(JournalConfig { max_size, ..pool.config().journal }, false);
    let server = pool.topology().layout.servers[0].clone();
    for name in (0..100).map(|number| number.to_string()) {
        pool.journal.mark_stale(&server, Key::new(name.as_bytes()).unwrap(), None);
        assert!(pool.journal_size().1 <= max_size);
    }
    assert!(pool.journal.owes_flush(&server));
}
