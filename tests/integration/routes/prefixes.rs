//! A key goes to the pool of its longest prefix, and the client cannot tell.

use super::{Behind, Home, prefixed};
use crate::harness::{Frame, Memcached, Pool, base64, eventually, op};

#[test]
fn longest_prefix_wins_and_a_multiget_across_pools_keeps_its_order() {
    let (home, one, two) = (Home::start(), Behind::start("one"), Behind::start("two"));
    let routes = "{ prefix = 'a', pool = 'one' }, { prefix = 'ab', pool = 'two' }, { prefix = 'abc', pool = 'main' }";
    let proxy = home.serve(home.file(routes, &[&one, &two]));
    let (mut client, keys) =
        (proxy.client(), ["ab1", "a", "abc1", "b", "a1", "ab"].map(String::from));
    keys.iter().for_each(|key| client.set(key, key));
    let held = |server: &Memcached| {
        Vec::from_iter(server.client().get_all(&keys).into_iter().map(|it| it.key))
    };
    assert_eq!(
        [&home.server, &one.server, &two.server].map(held),
        [["abc1", "b"], ["a", "a1"], ["ab1", "ab"]]
    );

    two.relay.delay(std::time::Duration::from_millis(30));
    let found = client.retrieve("get ab1 absent a abc1 ab1 b a1 ab");
    assert_eq!(
        Vec::from_iter(found.iter().map(|it| &it.value)),
        ["ab1", "a", "abc1", "ab1", "b", "a1", "ab"]
    );
    assert_eq!(
        ["main", "one", "two"].map(|pool| home.metric(&format!("hits_total{{pool=\"{pool}\"}}"))),
        [2, 2, 3]
    );
    assert_eq!(home.status("one")["listen"], "");
    assert_eq!(home.status("main")["routing"]["pools"], serde_json::json!(["one", "two"]));
}

#[test]
fn stripped_prefix_is_back_in_every_reply_that_names_the_key() {
    let (home, far, plain) = (Home::start(), Behind::start("far"), Memcached::start());
    let proxy = home.serve(home.file("{ prefix = '/far/', pool = 'far', strip = true }", &[&far]));
    let (text, binary) = (base64("/far/k"), base64("/far/a b"));
    let requests = format!(
        "set /far/k 5 0 1\r\n7\r\nget /far/k /far/none /far/k\r\ngat 100 /far/k\r\nincr /far/k 1\r\n\
        mg /far/k k v f\r\nmg /far/k v\r\nmg /far/none k Ox\r\nmg /far/none k q\r\nms /far/m 1 k Oy\r\nv\r\n\
        ma /far/k k v\r\nms {binary} 1 b k\r\nv\r\nmg {binary} b k v\r\nmg {text} b v\r\n\
        set /far/noreply 0 0 1\r\nv\r\ndelete /far/noreply\r\nmd /far/m k\r\n"
    );
    assert_eq!(proxy.client().exchange(&requests), plain.client().exchange(&requests));
    assert_eq!(far.client().get("k").as_deref(), Some("9"));
    assert!(proxy.client().ask("me /far/k").starts_with("ME /far/k exp="));

    let mut client = proxy.client();
    for key in ["/far/k", "/far/none"] {
        assert_eq!(client.call(&Frame::new(op::GETK, key)).key, key.as_bytes());
    }
    let mut client = proxy.client();
    assert_eq!(client.get("/far/"), None);
    assert!(client.try_set("/far/", "v").starts_with("CLIENT_ERROR nothing is left of the key"));
    assert_eq!(
        client.try_set("/far/\x01mcring\x01x", "v"),
        "CLIENT_ERROR the key is reserved for mcring"
    );
}

#[test]
fn key_goes_on_by_the_routes_of_the_pool_that_it_is_sent_to() {
    let (home, far, deep) = (Home::start(), Behind::start("far"), Behind::start("deep"));
    let inner = far.pool().set_toml("routes", "[{ prefix = 'x:', pool = 'deep', strip = true }]");
    let routes = "{ prefix = '/far/', pool = 'far', strip = true }, { prefix = '/own/y:', pool = 'deep', strip = '/own/' }";
    let proxy = home.serve(home.file(routes, &[&deep]).beside(inner));
    let mut client = proxy.client();
    for (key, server, stored) in
        [("/far/x:1", &deep, "1"), ("/far/2", &far, "2"), ("/own/y:3", &deep, "y:3")]
    {
        client.set(key, key);
        assert_eq!(
            [client.get(key), server.client().get(stored)],
            [Some(key.into()), Some(key.into())]
        );
    }
}

#[test]
fn flush_all_and_stats_cover_the_pools_that_a_listener_reaches_and_no_other() {
    let (home, one, kept, apart) =
        (Home::start(), Behind::start("one"), Behind::start("kept"), Memcached::start());
    let file = home
        .file("{ prefix = 'a', pool = 'one' }", &[&one])
        .beside(Pool::new([apart.address()]).second("apart"));
    let proxy = home.serve(file.clone());
    let (mut client, keys) = (proxy.client(), [prefixed("a", 30), prefixed("b", 20)].concat());
    client.set_all(&keys, "v");
    apart.client().set("k", "v");
    let stats = client.stats("stats");
    assert_eq!(["cmd_set", "servers"].map(|name| &stats[name]), ["50", "2"]);
    eventually("the items of both pools are counted", || client.stat("curr_items") == 50);
    assert_eq!(client.ask("flush_all"), "OK");
    assert_eq!((client.count(&keys, "v"), apart.items()), (0, 1));

    let routes = "[{ prefix = 'a', pool = 'one' }, { prefix = 'k', pool = 'kept' }]";
    proxy.reload(file.set_toml("routes", routes).beside(kept.pool().set("allow_flush", false)));
    ["a", "k"].iter().for_each(|key| client.set(key, "v"));
    assert_eq!(client.ask("flush_all"), "CLIENT_ERROR flush_all not allowed");
    assert_eq!([client.get("a"), client.get("k")], [None, Some("v".into())]);
}

#[test]
fn each_pool_keeps_its_own_limit_on_values_and_its_own_failures() {
    let (home, big) = (Home::start(), Behind::start("big"));
    let file = home.file("{ prefix = 'big:', pool = 'big' }", &[]).set("max_value_size", "1KiB");
    let proxy = home.serve(file.beside(big.pool().set("read_errors", "error")));
    let (mut client, value) = (proxy.client(), "v".repeat(2000));
    client.set("small", "old");
    client.set("big:1", &value);
    assert_eq!(client.try_set("small", &value), "SERVER_ERROR object too large for cache");
    assert_eq!([client.get("small"), client.get("big:1")], [None, Some(value)]);

    big.relay.cut();
    client.assert_fails("get big:1");
    client.set("small", "new");
}

#[test]
fn large_multiget_that_is_deferred_keeps_its_pools_and_prefixes() {
    let (home, far) = (Home::start(), Behind::start("far"));
    let file = home.file("{ prefix = '/far/', pool = 'far', strip = true }", &[&far]);
    let proxy = home.serve(file.set_process("buffer_budget", "4MiB"));
    let keys: Vec<_> = (0..120).map(|n| format!("{}{}", ["/far/", ""][n % 2], n / 2)).collect();
    let (mut client, value) = (proxy.client(), |key: &str| format!("{key:.<50}").repeat(3000));
    keys.iter().for_each(|key| client.set(key, &value(key)));
    let found = client.get_all(&keys);
    assert!(
        found
            .iter()
            .map(|it| (&it.key, it.value.clone()))
            .eq(keys.iter().map(|key| (key, value(key))))
    );
}

#[test]
fn pool_behind_a_route_hands_its_keys_over_like_any_other() {
    let (home, far, new) = (Home::start(), Behind::start("far"), Memcached::start());
    let file = home.file("{ prefix = '/far/', pool = 'far', strip = true }", &[&far]);
    let proxy = home.serve(file.clone());
    let (mut client, keys) = (proxy.client(), prefixed("/far/", 100));
    client.set_all(&keys, "1");
    proxy.reload(file.beside(far.pool().without("a").server("b", &new.address(), 1)));
    assert_eq!(Vec::from_iter(client.get_all(&keys).into_iter().map(|it| it.key)), keys);
    assert_eq!(client.exchange("incr /far/7 1\r\nmg /far/8 k v\r\n"), "2\r\nVA 1 k/far/8\r\n1\r\n");
    assert_eq!(new.client().get("7").as_deref(), Some("2"));
}
