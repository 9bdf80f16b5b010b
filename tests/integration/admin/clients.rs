//! `mcring status --clients`.

use std::net::SocketAddr;

use serde_json::Value;
use socket2::{Domain, Socket, Type};

use super::{Admin, column};
use crate::harness::{Client, Cluster, keys, under_load};

/// A client that comes from another address of the loopback network.
fn client_at(host: &str, cluster: &Cluster) -> (Client, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::new(host.parse().unwrap(), 0).into()).unwrap();
    socket.connect(&cluster.pool.listen().parse::<SocketAddr>().unwrap().into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (Client::over(socket), address)
}

impl Admin {
    #[track_caller]
    fn clients_when(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let has = |json: &Value| condition(&json["pools"][0]["clients"]);
        self.json_when("status --clients", what, has)["pools"][0]["clients"].take()
    }
}

#[test]
fn flood_comes_first_with_the_port_of_its_connection() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    let (mut flood, address) = client_at("127.0.0.9", &cluster);
    let mut others =
        ["127.0.0.9", "127.0.0.9", "127.0.0.7"].map(|host| client_at(host, &cluster).0);
    others.iter_mut().for_each(|client| client.set("key", "value"));
    let (clients, table) = under_load([|| drop(flood.get_all(&keys(500)))], || {
        let clients = admin.clients_when("every connection is counted", |clients| {
            column(clients, "connections") == [3, 1]
                && clients[0]["requests_per_second"].as_f64() > Some(100.0)
        });
        (clients, admin.run("status --clients"))
    });
    assert_eq!(column(&clients, "address"), ["127.0.0.9", "127.0.0.7"]);
    assert_eq!(clients[0]["busiest_connection"], address.to_string());
    assert!(
        clients[0]["received_bytes_per_second"].as_f64()
            > clients[0]["requests_per_second"].as_f64()
    );
    let first: Vec<_> = table.lines().nth(2).unwrap().split_whitespace().take(3).collect();
    assert_eq!(first, ["127.0.0.9", &address.to_string(), "3"], "{table}");
}

#[test]
fn client_that_connects_for_each_request_is_found_though_it_has_gone() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    (0..50).for_each(|_| drop(client_at("127.0.0.5", &cluster).0.get("key")));
    let clients =
        admin.clients_when("they have all gone", |clients| clients[0]["connections"] == 0);
    assert_eq!(clients[0]["address"], "127.0.0.5");
    assert!(clients[0]["new_connections_per_second"].as_f64() > Some(0.0));
}

#[test]
fn client_that_holds_memory_and_asks_nothing_is_listed() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    let (mut client, _) = client_at("127.0.0.6", &cluster);
    client.send(format!("set key 0 0 1000000\r\n{}", "x".repeat(900_000)));
    admin.clients_when("its upload shows", |clients| {
        clients[0]["buffer_bytes"].as_u64() >= Some(900_000)
    });
}

#[test]
fn client_on_a_unix_socket_is_named_by_its_process() {
    let folder = tempfile::tempdir().unwrap();
    let socket = format!("unix:{}/cache.sock", folder.path().display());
    let (admin, cluster) = Admin::cluster(|pool| pool.set("listen", socket));
    let mut client = cluster.client();
    client.get("key");
    admin.clients_when("it shows", |clients| {
        clients[0]["address"] == format!("pid {}", std::process::id())
    });
}
