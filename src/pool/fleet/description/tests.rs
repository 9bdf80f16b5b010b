//! What a description says of the schemes that go by position, and what a reader refuses.

use serde_json::{Value, json};

use super::{Description, Id};
use crate::config::Config;

/// Each server is a letter and a weight.
fn layout(settings: &str, servers: &[(char, f64)]) -> Description {
    let entry = |(name, weight): &(char, f64)| {
        format!("{{ name = '{name}', address = '{name}.example', weight = {weight} }}")
    };
    let list = servers.iter().map(entry).collect::<Vec<_>>().join(",");
    let file = format!("[pools.main]\nlisten = '127.0.0.1:11211'\nservers = [{list}]\n{settings}");
    let pool = Config::parse(file.as_bytes(), "pool.toml".as_ref()).unwrap().pools.remove(0);
    Description::of(&pool, servers.iter().map(|(name, _)| Id(u64::from(*name))), false)
}

fn salted() -> Description {
    layout("placement = 'mcrouter-ch3'\nsalt = \" s\\n1\"", &[('b', 0.0), ('a', 0.5)])
}

fn written() -> Value {
    json!({
        "placement": "mcrouter-ch3", "hash": null, "points_per_weight": null, "hash_tag": null,
        "salt": " s\n1", "by_address": false,
        "servers": [
            ["0000000000000062", "b", "0", "b.example:11211"],
            ["0000000000000061", "a", "0.5", "a.example:11211"],
        ],
    })
}

#[test]
fn salt_order_and_weights_of_zero_have_the_released_form() {
    let layout = salted();
    assert_eq!(layout.shape, Id::of(format!("mcrouter-ch3  0  {}\n0 b\n0.5 a", Id::of(" s\n1"))));
    assert_eq!(serde_json::to_value(&layout).unwrap(), written());
    let read: Description = serde_json::from_value(written()).unwrap();
    assert_eq!((&read, &read.scheme), (&layout, &layout.scheme));
}

#[test]
fn layouts_that_place_keys_differently_have_different_shapes() {
    let (ab, ba) = ([('a', 1.0), ('b', 1.0)], [('b', 1.0), ('a', 1.0)]);
    let mut shapes = vec![layout("placement = 'mcrouter-ch3'", &[('a', 1.0), ('b', 0.0)]).shape];
    for scheme in ["mcrouter-ch3", "mcrouter-crc32", "memcached-jump"] {
        for (salt, servers) in [("", ab), ("", ba), ("salt = 's'", ab), ("salt = 's '", ab)] {
            shapes.push(layout(&format!("placement = '{scheme}'\n{salt}"), &servers).shape);
        }
    }
    shapes.push(layout("placement = 'memcached-jump'\nsalt = ''", &ab).shape);
    shapes.sort();
    assert!(shapes.windows(2).all(|pair| pair[0] != pair[1]));
}

#[test]
fn a_layout_that_no_file_could_give_is_refused() {
    for changes in [
        json!({ "/salt": "s".repeat(256) }),
        json!({ "/salt": 7 }),
        json!({ "/hash_tag": "{}" }),
        json!({ "/servers/0/2": "1.5" }),
        json!({ "/servers/0/2": "-0" }),
        json!({ "/servers/0/2": "NaN" }),
        json!({ "/placement": "memcached-jump" }),
        json!({ "/placement": "ring", "/points_per_weight": 1, "/salt": null }),
        json!({ "/placement": "ring", "/points_per_weight": 1, "/servers/0/2": "1" }),
    ] {
        let mut layout = written();
        for (path, value) in changes.as_object().unwrap() {
            *layout.pointer_mut(path).unwrap() = value.clone();
        }
        assert!(serde_json::from_value::<Description>(layout).is_err(), "{changes}");
    }
}

#[test]
fn owners_are_part_of_the_shape_and_are_read_only_if_a_file_could_have_them() {
    let servers = [('a', 1.0), ('b', 1.0)];
    let owned = layout("placement = 'mcrouter-ch3'\nowners = 1", &servers);
    assert_eq!(owned.shape, Id::of("mcrouter-ch3  0 \nowners 1\n1 a\n1 b"));
    let read = |layout: &Description, owners: Value| {
        let mut written = serde_json::to_value(layout).unwrap();
        written["owners"] = owners;
        serde_json::from_value::<Description>(written).ok().map(|read| (read.id, read.scheme))
    };
    assert_eq!(serde_json::to_value(&owned).unwrap()["owners"], 1);
    assert_eq!(read(&owned, json!(1)), Some((owned.id, owned.scheme.clone())));
    for owners in [json!(0), json!(3), json!(-1), json!(1.5), json!("1"), json!(u64::MAX)] {
        assert_eq!(read(&owned, owners.clone()), None, "{owners}");
    }
    assert_eq!(read(&layout("", &servers), json!(1)), None);
}
