//! More clients than `max_clients` or the limit on open files allows.

use std::{fs, process::Command, time::Instant};

use crate::harness::{
    Authority, Client, Cluster, Memcached, Pool, Proxy, eventually, keys, mcring,
};

const REFUSAL: &[u8] = b"ERROR Too many open connections\r\n";

/// The CPU time that the proxy has used, in hundredths of a second.
fn cpu_ticks(proxy: &Proxy) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", proxy.process.pid())).unwrap();
    stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}

#[test]
fn three_hundred_clients_under_128_descriptors_leave_the_servers_reachable() {
    let mut servers = Memcached::several(3);
    let pool = Pool::new(servers.iter().map(Memcached::address));
    let pool = pool.set("health.interval", "200ms").set("health.eject_after", 1);
    let mut shell = Command::new("sh");
    shell.args(["-c", "ulimit -n 128 && exec \"$0\" \"$@\""]).arg(mcring().get_program());
    let proxy = Proxy::start_by(&mut shell, &pool);

    let mut clients: Vec<_> = (0..300).map(|_| proxy.client()).collect();
    let room = clients[0].stat("max_connections") as usize;
    assert!((64..128).contains(&room), "{room}");
    for mut extra in clients.split_off(room) {
        assert_eq!(extra.rest(), REFUSAL);
    }

    let (ticks, start) = (cpu_ticks(&proxy), Instant::now());
    for (server, name) in servers.iter_mut().zip(["a", "b", "c"]) {
        server.kill();
        proxy.wait_for(&format!("server ejected server={name}"));
        server.restart();
        proxy.wait_for(&format!("server readmitted server={name}"));
    }
    let busy_ms = u128::from(cpu_ticks(&proxy) - ticks) * 10;
    assert!(busy_ms < start.elapsed().as_millis() / 4, "it spins: {busy_ms} ms of CPU");

    clients.iter_mut().for_each(|client| client.set_all(&keys(30), "value"));
    assert!(servers.iter().all(|server| server.items() > 0));
    assert_eq!(clients[0].stat("rejected_connections") as usize, 300 - room);
    assert_eq!((proxy.logged("client refused"), proxy.logged("cannot accept")), (1, 0));
}

#[test]
fn max_clients_refuses_as_memcached_does_until_one_leaves_or_it_is_raised() {
    let mut cluster =
        Cluster::with(|pool| pool.set_process("threads", 1).set_process("max_clients", 2));
    let (mut first, second) = (cluster.client(), cluster.client());
    assert_eq!(cluster.client().rest(), REFUSAL);
    first.set("k", "value");

    drop(second);
    eventually("the second has left", || first.stat("curr_connections") == 1);
    let mut third = cluster.client();
    assert_eq!(third.get("k").unwrap(), "value");
    assert_eq!(cluster.client().rest(), REFUSAL);

    cluster.edit(|pool| pool.set_process("max_clients", 3));
    assert_eq!(cluster.client().get("k").unwrap(), "value");
}

#[test]
fn connections_that_never_shake_hands_give_way_to_a_client_that_does() {
    let authority = Authority::new();
    let identity = authority.issue("127.0.0.1");
    let cluster = Cluster::with(|pool| pool.tls(&identity).set_process("max_clients", 5));
    let mut silent: Vec<Client> = (0..50).map(|_| cluster.client()).collect();
    authority.client(None).connect(&cluster.proxy.address()).set("k", "value");
    silent[..46].iter_mut().for_each(|client| assert_eq!(client.rest(), b""));
    assert_eq!(cluster.proxy.logged("client not admitted"), 1);
}
