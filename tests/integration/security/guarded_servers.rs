//! Probes, the journal and the sweep, with servers that want both TLS and a login.

use super::{PASSWORD, assert_carries_heavy_traffic, noise};
use crate::harness::{
    Authority, Client, Login, Memcached, Pool, Port, Proxy, Relay, eventually, keys, under_load,
};

/// Two servers, `a` and `b`, each behind a relay.
struct Guarded {
    pool: Pool,
    relays: [Relay; 2],
    servers: [(Memcached, Port); 2],
    login: Login,
    _authority: Authority,
}

impl Guarded {
    fn start() -> Self {
        let (authority, login) = (Authority::new(), Login::new(PASSWORD));
        let servers =
            [(); 2].map(|()| Memcached::with_tls(&authority.issue("127.0.0.1"), &login.flags()));
        let relays = servers.each_ref().map(|(_, port)| Relay::to(port.address()));
        let pool = Pool::new(relays.iter().map(Relay::address)).quick_health().server_auth(&login);
        let pool = pool.set("server_tls.ca", authority.path());
        Self { pool, relays, servers, login, _authority: authority }
    }

    fn direct(&self, index: usize) -> Client {
        self.login.enter(self.servers[index].0.client())
    }
}

#[test]
fn returning_server_is_rid_of_what_changed_while_it_was_out() {
    let guarded = Guarded::start();
    let (proxy, keys) = (Proxy::start(&guarded.pool), guarded.pool.keys_of("a", 600));
    let (mut client, (changed, untouched)) = (proxy.client(), keys.split_at(500));
    client.set_all(&keys, "old");
    guarded.relays[0].cut();
    proxy.wait_for("server ejected server=a");
    client.set_all(changed, "new");

    guarded.relays[0].restore();
    proxy.wait_for("server readmitted server=a");
    assert_eq!(guarded.direct(0).count(changed, "old"), 0);
    assert_eq!(client.count(untouched, "old"), 100);
    eventually("the stand-in's copies go", || guarded.direct(1).count(changed, "new") == 0);
}

#[test]
fn stand_in_carries_large_values_and_deep_pipelines() {
    let guarded = Guarded::start();
    let proxy = Proxy::start(&guarded.pool.clone().server("b", &guarded.relays[1].address(), 9));
    guarded.relays[1].cut();
    proxy.wait_for("server ejected server=b");
    assert_carries_heavy_traffic(&mut proxy.client());
}

/// memcached overlooks the rest of a record in which a value or a line ends, until more comes.
#[test]
fn last_request_of_a_burst_that_spans_records_is_answered() {
    let guarded = Guarded::start();
    let (proxy, key) = (Proxy::start(&guarded.pool), guarded.pool.key_of("a"));
    let mut client = proxy.client();
    let mut assert_answered = || {
        for length in [16_370, 20_000, 70_000] {
            let set = format!("set {key} 0 0 {length}\r\n{}\r\n", noise(length));
            assert_eq!(client.exchange(&format!("{set}delete {key}\r\n")), "STORED\r\nDELETED\r\n");
        }
        let line = format!("mg {key} v f t s c k l h u O{}\r\n", "o".repeat(30));
        for records in [2, 3] {
            let count = records * 16_384 / line.len();
            assert_eq!(client.exchange(&line.repeat(count)).lines().count(), count);
        }
    };
    assert_answered();
    assert_eq!(proxy.logged("requests failed"), 0);
    guarded.relays[0].cut();
    proxy.wait_for("server ejected server=a");
    assert_answered();
    assert_eq!(proxy.logged("requests failed server=b"), 0);
}

#[test]
fn write_that_timed_out_is_deleted_after_it_arrives() {
    let guarded = Guarded::start();
    let pool = guarded.pool.clone().set("timeout", "1s").set("health.eject_after", 99);
    let (proxy, key) = (Proxy::start(&pool), pool.key_of("a"));
    let (mut client, mut direct) = (proxy.client(), guarded.direct(0));
    eventually("the client's worker is connected", || {
        client.try_set(&key, "old") == "STORED" && client.get(&key).is_some()
    });
    guarded.relays[0].hold_open_connections();
    client.assert_fails(&format!("set {key} 0 0 4\r\nlate"));

    let sets = direct.stat("cmd_set");
    guarded.relays[0].restore();
    eventually("the late write is applied", || direct.stat("cmd_set") > sets);
    assert_eq!(client.get(&key), None);
    eventually("it is deleted", || direct.get(&key).is_none());
}

#[test]
fn sweep_moves_small_and_large_values_and_keeps_every_hit() {
    let guarded = Guarded::start();
    let pool = guarded.pool.clone().set("handover", "100ms");
    let (proxy, keys) = (Proxy::start(&pool.clone().without("b")), keys(1000));
    let (mut client, (small, large), value) = (proxy.client(), keys.split_at(997), noise(900_000));
    client.set_all(small, "small");
    client.set_all(large, &value);

    under_load([|| assert_eq!(client.count(&small[..20], "small"), 20)], || {
        proxy.reload(pool.without("a"));
        proxy.wait_for("handover finished");
    });
    assert_eq!((client.count(small, "small"), client.count(large, &value)), (997, 3));
    assert_eq!(guarded.direct(0).get_all(&keys), []);
}
