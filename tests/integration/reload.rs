//! Changing the file under a running proxy.

use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    path::Path,
    thread,
    time::{Duration, SystemTime},
};

use tempfile::TempDir;

use crate::harness::{
    Client, Cluster, Listener, Memcached, Pool, Proxy, Signal, eventually, keys, mcring, output_of,
    tool, under_load,
};

/// Files that differ in `kib` have the same size.
fn with_limit(pool: &Pool, kib: usize) -> String {
    pool.clone().set("max_value_size", format!("{kib}KiB")).to_string()
}

#[track_caller]
fn assert_limit(client: &mut Client, kib: usize) {
    client.set("k", &"x".repeat(kib * 1024));
    assert_ne!(client.try_set("k", &"x".repeat(kib * 1024 + 1)), "STORED");
}

fn write_with_fixed_time(path: &Path, text: &str) {
    fs::write(path, text).unwrap();
    File::open(path).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
}

#[test]
fn file_of_equal_size_and_time_is_loaded_however_it_is_replaced() {
    let (server, folder) = (Memcached::start(), TempDir::new().unwrap());
    let pool = Pool::new([server.address()]);
    let path = |name: &str| folder.path().join(name);
    // A Kubernetes ConfigMap: the file links through `..data`, and that link is swapped.
    let publish = |kib: usize| {
        fs::create_dir(path(&format!("v{kib}"))).unwrap();
        write_with_fixed_time(&path(&format!("v{kib}/pool.toml")), &with_limit(&pool, kib));
        symlink(format!("v{kib}"), path("..new")).unwrap();
        fs::rename(path("..new"), path("..data")).unwrap();
    };
    let rename = |kib| {
        write_with_fixed_time(&path("draft"), &with_limit(&pool, kib));
        fs::rename(path("draft"), path("pool.toml")).unwrap();
    };
    let overwrite = |kib| write_with_fixed_time(&path("pool.toml"), &with_limit(&pool, kib));

    publish(1);
    symlink("..data/pool.toml", path("pool.toml")).unwrap();
    let proxy = Proxy::run(mcring().arg("-c").arg(path("pool.toml")), &pool.listen());
    proxy.wait_for("listening");
    let mut client = proxy.client();
    let replacements: [&dyn Fn(usize); 3] = [&publish, &rename, &overwrite];
    for (kib, replace) in (2..).zip(replacements) {
        replace(kib);
        proxy.wait_for("configuration reloaded");
        assert_limit(&mut client, kib);
    }
}

#[test]
fn bad_file_changes_nothing_and_is_logged_once() {
    let cluster = Cluster::with(|pool| pool.set("max_value_size", "1KiB"));
    let (proxy, mut client) = (&cluster.proxy, cluster.client());
    let good = with_limit(&cluster.pool, 2);
    let misspelt = good.replace("weight", "wieght");
    for bad in [&misspelt, "", &good[..good.len() - 30]] {
        proxy.save(bad);
        proxy.wait_for("reload refused");
        assert_limit(&mut client, 1);
    }
    assert!(proxy.log().contains("wieght"), "the log does not name the cause");
    // Several polls, none of which may repeat the complaint.
    thread::sleep(Duration::from_secs(1));
    assert_eq!(proxy.logged("reload refused"), 3);
    proxy.reload(&good);
    assert_limit(&mut client, 2);
}

#[test]
fn file_that_disappears_changes_nothing() {
    let cluster = Cluster::start();
    fs::remove_file(cluster.proxy.config_path()).unwrap();
    cluster.proxy.wait_for("reload refused");
    cluster.client().set("k", "v");
    cluster.proxy.reload(with_limit(&cluster.pool, 1));
    assert_limit(&mut cluster.client(), 1);
}

#[test]
fn edit_with_a_listener_that_cannot_be_bound_changes_nothing() {
    let (cluster, squatter) =
        (Cluster::with(|pool| pool.set("max_value_size", "1KiB")), Listener::start(drop));
    let second = cluster.pool.twin().second("other").set("listen", squatter.address());
    cluster.proxy.save(format!("{}{second}", with_limit(&cluster.pool, 2)));
    assert!(cluster.proxy.wait_for("reload refused").contains(&squatter.address()));
    assert_limit(&mut cluster.client(), 1);
}

#[test]
fn setting_that_needs_a_restart_says_so() {
    let cluster = Cluster::start();
    cluster.proxy.save(cluster.pool.clone().set_process("threads", 3));
    assert!(cluster.proxy.wait_for("needs a restart").contains("threads"));
    cluster.client().set("k", "v");
}

#[test]
fn value_size_that_the_running_budget_cannot_hold_is_refused() {
    let cluster = Cluster::with(|pool| pool.set("max_value_size", "1KiB"));
    cluster.proxy.save(with_limit(&cluster.pool, 128 << 10));
    assert!(cluster.proxy.wait_for("reload refused").contains("buffer_budget"));
    assert_limit(&mut cluster.client(), 1);
}

#[test]
fn file_that_cannot_be_read_to_its_end_does_not_hold_up_a_signal() {
    let mut cluster = Cluster::start();
    let pipe = cluster.proxy.config_path().with_extension("pipe");
    output_of(tool("mkfifo").arg(&pipe));
    fs::rename(pipe, cluster.proxy.config_path()).unwrap();
    // This returns once the proxy has opened the other end.
    let _silent = File::options().write(true).open(cluster.proxy.config_path()).unwrap();
    cluster.proxy.process.signal(Signal::TERM);
    assert_eq!(cluster.proxy.process.wait().code(), Some(0));
}

#[test]
fn client_that_never_ends_its_request_does_not_outlast_its_pool() {
    let cluster = Cluster::start();
    let extra = cluster.pool.twin().second("extra");
    cluster.proxy.reload(format!("{}{extra}", cluster.pool));
    let mut laggard = Client::connect(&extra.listen());
    assert!(laggard.ask("version\r\nset k 0 0 100").starts_with("VERSION"));
    cluster.proxy.reload(&cluster.pool);
    assert_eq!(laggard.rest(), b"");
}

#[test]
fn pools_come_and_go_beside_a_surviving_pools_client() {
    let (cluster, server) = (Cluster::start(), Memcached::start());
    let mut survivor = cluster.client();
    survivor.set("k", "main");
    let extra = Pool::new([server.address()]).second("extra");

    cluster.proxy.reload(format!("{}{extra}", cluster.pool));
    let mut visitor = Client::connect(&extra.listen());
    visitor.set("k", "extra");
    assert_eq!(server.client().get("k").unwrap(), "extra");

    cluster.proxy.reload(&cluster.pool);
    assert_eq!(visitor.rest(), b"");
    eventually("the listener closes", || Client::try_connect(&extra.listen()).is_err());
    eventually("the server is let go", || server.client().stat("curr_connections") == 1);
    assert_eq!(survivor.get("k").unwrap(), "main");
}

#[test]
fn pool_moves_to_a_new_listener_and_keeps_its_clients() {
    let mut cluster = Cluster::start();
    let mut client = cluster.client();
    client.set("k", "v");
    cluster.edit(|pool| pool.twin());
    assert_eq!(Client::connect(&cluster.pool.listen()).get("k").unwrap(), "v");
    assert_eq!(client.get("k").unwrap(), "v");
}

#[test]
fn unchanged_servers_keep_their_connections_and_health() {
    let mut cluster = Cluster::relayed(4, |pool| pool.without("d").set("handover", "0s"));
    let (keys, mut client) = (keys(100), cluster.client());
    cluster.eject("b");
    client.set_all(&keys, "x");
    let before = cluster.relay("a").open_connections();

    cluster.add("d");
    client.set_all(&keys, "y");
    let after = cluster.relay("a").open_connections();
    assert!(before.iter().all(|number| after.contains(number)), "{before:?} became {after:?}");
    cluster.readmit("b");
    assert_eq!(cluster.proxy.logged("server ejected"), 1);
}

#[test]
fn request_in_flight_to_a_removed_server_is_answered() {
    let mut cluster = Cluster::relayed(2, |pool| pool.set("handover", "0s"));
    let (ka, mut client) = (cluster.pool.key_of("a"), cluster.client());
    client.set(&ka, "x");
    cluster.relay("a").record();
    cluster.relay("a").hold();
    client.send(format!("get {ka}\r\n"));
    cluster.relay("a").wait_for(&ka);
    cluster.edit(|pool| pool.without("a"));
    cluster.relay("a").restore();
    assert_eq!(client.items().len(), 1);
    eventually("the server is let go", || cluster.relay("a").open_connections().is_empty());
}

#[test]
fn new_address_for_a_name_moves_its_traffic_and_no_key() {
    let (mut cluster, successor) =
        (Cluster::with(|pool| pool.set("handover", "0s")), Memcached::start());
    let (keys, mut client) = (cluster.pool.keys_of("b", 30), cluster.client());
    client.set_all(&keys, "before");
    cluster.edit(|pool| pool.server("b", &successor.address(), 1));
    client.set_all(&keys, "after");
    assert_eq!(successor.client().count(&keys, "after"), 30);
}

#[test]
fn reordering_moves_no_key_and_removing_one_of_ten_moves_only_its_own() {
    let mut cluster = Cluster::of(Memcached::several(10), |pool| pool.set("handover", "0s"));
    let (keys, mut client) = (keys(1000), cluster.client());
    client.set_all(&keys, "x");
    cluster.edit(Pool::reversed);
    assert_eq!(client.count(&keys, "x"), 1000);

    let on_fourth = cluster.server("d").client().count(&keys, "x");
    cluster.edit(|pool| pool.without("d"));
    assert!(on_fourth > 0);
    assert_eq!(client.count(&keys, "x"), 1000 - on_fourth);
}

#[test]
fn hundred_reloads_under_load_cost_no_client_request_or_descriptor() {
    let mut cluster = Cluster::of(Memcached::several(4), |pool| pool.set("handover", "0s"));
    let keys = keys(50);
    let mut clients: Vec<_> = (0..4).map(|_| cluster.client()).collect();
    clients.iter_mut().for_each(|client| client.set_all(&keys, "x"));
    let descriptors = cluster.proxy.process.open_descriptors();

    let loads = clients.iter_mut().map(|client| {
        || {
            client.set_all(&keys, "x");
            assert!(client.get_all(&keys).iter().all(|item| item.value == "x"));
        }
    });
    under_load(loads, || {
        for _ in 0..25 {
            cluster.edit(|pool| pool.without("d"));
            cluster.edit(|pool| pool.set("connections", 2).set("timeout", "25s"));
            cluster.add("d");
            cluster.edit(|pool| pool.set("connections", 1).set("timeout", "20s"));
        }
    });
    // The probes' connections may not all have been open at the first count.
    eventually("descriptors are given back", || {
        cluster.proxy.process.open_descriptors() <= descriptors + 4
    });
}
