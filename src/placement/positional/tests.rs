//! Properties of the schemes that go by position, and answers that must never change.

use xxhash_rust::xxh3::xxh3_64;

use super::{ch3::murmur64a, spooky::spooky32};
use crate::placement::{Kind, Member, Placement, Scheme, difference::sample_key};

const CH3: Kind = Kind::McrouterCh3;
const CRC32: Kind = Kind::McrouterCrc32;
const JUMP: Kind = Kind::MemcachedJump;

fn scheme(kind: Kind, salt: Option<&str>, hash_tag: Option<&str>) -> Scheme {
    let mut scheme = Scheme::of(kind);
    salt.inspect(|salt| scheme.set_salt(salt).unwrap());
    hash_tag.inspect(|tag| scheme.set_hash_tag(tag).unwrap());
    scheme
}

/// Every server has the same name, which shows that names play no part.
fn place_by(scheme: &Scheme, weights: &[f64]) -> Placement {
    let members: Vec<_> = weights.iter().map(|&weight| Member::named("any", weight)).collect();
    Placement::new(scheme, &members)
}

fn place(kind: Kind, weights: &[f64]) -> Placement {
    place_by(&Scheme::of(kind), weights)
}

fn keys(count: usize) -> impl Iterator<Item = Vec<u8>> {
    (0..count).map(|index| sample_key(index).into_bytes())
}

fn order(placement: &Placement, key: impl AsRef<[u8]>) -> Vec<usize> {
    placement.failover(key.as_ref()).collect()
}

/// Checks how often each server is among `servers`.
#[track_caller]
fn assert_spread(servers: impl Iterator<Item = usize>, expected: &[f64], tolerance: f64) {
    let mut counts = vec![0.0; expected.len()];
    servers.for_each(|server| counts[server] += 1.0);
    let (total, due): (f64, f64) = (counts.iter().sum(), expected.iter().sum());
    for (count, share) in counts.iter().zip(expected) {
        assert!((count / total - share / due).abs() < tolerance, "{counts:?} for {expected:?}");
    }
}

#[test]
fn the_hashes_give_mcrouters_check_values() {
    let texts = ["user:1234567890", "café:日本"].map(str::as_bytes);
    assert_eq!(texts.map(murmur64a), [0x5029_EB1C_5580_B310, 0x93EE_CEC3_5CB3_B3C5]);
    assert_eq!(texts.map(spooky32), [0x395D_53A3, 0xCAD3_67AC]);
}

/// The owners among 1,000 servers are those that mcrouter's own code gives.
#[test]
fn mcrouter_hashes_what_lies_between_the_routing_prefix_and_the_hash_stop() {
    let schemes = [Scheme::of(CH3), scheme(CH3, Some("s1"), None), Scheme::of(CRC32)];
    let placements = schemes.map(|scheme| place_by(&scheme, &[1.0; 1000]));
    for (key, owners) in [
        ("user:42", [158, 845, 558]),
        ("/eu/main/user:42", [158, 845, 558]),
        ("/*/*/user:42", [158, 845, 558]),
        ("user:42|#|v2", [158, 845, 558]),
        ("/eu/main/user:42|#|a|#|b", [158, 845, 558]),
        ("/eu/user:42", [209, 661, 337]),
        ("//x/user:42", [158, 845, 558]),
        ("/a/b/c/user:42", [325, 193, 869]),
        ("user:42|#v2", [383, 956, 4]),
        ("/a|#|b/c/user:42", [158, 845, 558]),
        ("|#|v2", [72, 6, 0]),
        ("/eu/main/", [72, 6, 0]),
    ] {
        assert_eq!(placements.each_ref().map(|it| it.owner(key.as_bytes())), owners, "{key}");
    }
}

#[test]
fn keys_with_one_hashed_part_share_their_whole_failover_order() {
    let ch3 = place(CH3, &[1.0; 20]);
    assert_eq!(order(&ch3, "/eu/main/user:42|#|v2"), order(&ch3, "user:42"));
    let (tagged, plain) =
        (place_by(&scheme(JUMP, None, Some("{}")), &[1.0; 20]), place(JUMP, &[1.0; 20]));
    for (key, part) in [("a{b}{c}", "b"), ("c{}{d}", ""), ("a{b", "a{b"), ("}{a}", "a")] {
        assert_eq!(order(&tagged, key), order(&plain, part), "{key}");
    }
    for key in ["{user:42}", "/eu/main/user:42", "user:42|#|v2"] {
        assert_ne!(order(&plain, key), order(&plain, "user:42"), "{key}");
    }
}

#[test]
fn an_empty_salt_is_none_to_mcrouter_and_a_seed_to_memcached() {
    assert_eq!(scheme(CH3, Some(""), None), Scheme::of(CH3));
    assert_eq!(scheme(CRC32, Some(""), None), Scheme::of(CRC32));
    let (seeded, plain) =
        (place_by(&scheme(JUMP, Some(""), None), &[1.0; 10]), place(JUMP, &[1.0; 10]));
    assert!(keys(100).filter(|key| seeded.owner(key) != plain.owner(key)).count() > 75);
}

/// Never record these anew. They were worked out by another program, from the rules in docs/placement.md.
#[test]
fn the_failover_orders_of_a_thousand_keys_never_change() {
    let keys = include_str!("../../../tests/vectors/keys.txt");
    for (scheme, weights, digest) in [
        (Scheme::of(CH3), &[1.0; 3][..], "d6fea61d0bea3320"),
        (scheme(CH3, Some("replica-b"), None), &[1.0; 17], "a2480cf5e618cb10"),
        (scheme(CH3, Some("7x"), None), &[0.02, 0.0, 0.1, 0.05, 0.01], "d8e8b1cd5868db34"),
        (Scheme::of(CH3), &[1.0, 0.5, 0.0, 0.75, 0.1, 1.0], "2ad1e057a97992c1"),
        (scheme(CRC32, Some("pepper"), None), &[1.0; 7], "daf0d15657a6bd88"),
        (Scheme::of(JUMP), &[1.0; 10], "334b952dbe489724"),
        (scheme(JUMP, Some("zone-b"), Some("{}")), &[1.0; 7], "5965181dd9bc3c64"),
    ] {
        let placement = place_by(&scheme, weights);
        let orders = keys.lines().flat_map(|key| order(&placement, key));
        let orders: Vec<u8> = orders.map(|server| server as u8).collect();
        assert_eq!(format!("{:016x}", xxh3_64(&orders)), digest, "{scheme} {weights:?}");
    }
}

#[test]
fn an_ejected_servers_keys_are_spread_by_the_weights_of_the_others() {
    let equal = [CH3, CRC32, JUMP].map(|kind| (kind, [1.0; 5]));
    for (kind, weights) in equal.into_iter().chain([(CH3, [1.0, 1.0, 0.5, 0.0, 0.25])]) {
        let placement = place(kind, &weights);
        let orphans = keys(20_000).filter(|key| placement.owner(key) == 0);
        let stand_ins = orphans.map(|key| placement.failover(&key).nth(1).unwrap());
        assert_spread(stand_ins, &[&[0.0], &weights[1..]].concat(), 0.02);
    }
}

#[test]
fn appending_a_server_moves_keys_only_to_it_and_keeps_the_order_of_the_rest() {
    for (kind, size) in [CH3, JUMP].into_iter().flat_map(|kind| (1..10).map(move |n| (kind, n))) {
        let (before, after) = (place(kind, &vec![1.0; size]), place(kind, &vec![1.0; size + 1]));
        for key in keys(200) {
            let (mut old, mut new) = (order(&before, &key), order(&after, &key));
            assert!([old[0], size].contains(&new[0]));
            let owner = old.remove(0);
            new.retain(|&server| server != size && server != owner);
            assert_eq!(old, new);
        }
    }
}

#[test]
fn retiring_a_server_moves_only_its_keys() {
    let (before, after) = (place(CH3, &[1.0; 4]), place(CH3, &[1.0, 0.0, 1.0, 1.0]));
    for key in keys(1000) {
        let (mut old, new) = (order(&before, &key), order(&after, &key));
        assert!(!new.contains(&1));
        if old[0] != 1 {
            old.retain(|&server| server != 1);
            assert_eq!(old, new);
        }
    }
}

#[test]
fn shares_allow_for_the_attempts_that_small_weights_use_up() {
    for weights in [&[0.02, 0.0, 0.1, 0.05, 0.01][..], &[1.0, 0.5, 0.0], &[0.0, 0.0]] {
        let placement = place(CH3, weights);
        let shares = placement.shares();
        assert!((shares.iter().sum::<f64>() - 1.0).abs() < 1e-9);
        assert_spread(keys(3000).map(|key| placement.owner(&key)), &shares, 0.025);
    }
}

#[test]
fn a_retired_server_holds_a_copy_only_of_the_keys_that_it_owns() {
    // So small that the retired servers, of which one has a zone to itself, are left with many keys.
    let (weights, zones) = ([0.0, 0.05, 0.05, 0.05, 0.05, 0.0], ["a", "b", "b", "c", "c", "c"]);
    let is_retired = |server: &usize| weights[*server] == 0.0;
    for count in 2..=6 {
        let placement = place(CH3, &weights).with_replicas(count, &zones.map(Some));
        assert_eq!(placement.replicas(), count.min(4));
        assert!(keys(200).any(|key| is_retired(&placement.owner(&key))));
        for key in keys(200) {
            let copies = placement.copies(&key);
            assert_eq!((copies[0], copies.len()), (placement.owner(&key), count.min(4)));
            assert!(!copies[1..].iter().any(is_retired));
            let mut used: Vec<_> = copies.iter().map(|&server| zones[server]).collect();
            used.sort_unstable();
            used.dedup();
            assert_eq!(used.len(), count.min(if copies[0] == 0 { 3 } else { 2 }));
        }
    }
}

#[test]
fn the_least_weight_there_is_still_stands_in() {
    let placement = place(CH3, &[f64::from_bits(1), 1.0, f64::from_bits(1)]);
    assert_eq!(order(&placement, "user:42"), [1, 0, 2]);
}

#[test]
fn a_salt_is_shown_as_a_line_of_plain_text_that_toml_reads_back() {
    let salt = " é\"\\\n\u{1b}[2J\u{202e}🧂";
    let shown = scheme(CH3, Some(salt), None).salt.unwrap().to_string();
    assert_eq!(shown, r#"" \u00E9\"\\\u000A\u001B[2J\u202E\U0001F9C2""#);
    assert_eq!(shown.parse::<toml::Value>().unwrap().as_str(), Some(salt));
}

fn with_owners(mut scheme: Scheme, owners: usize, weights: &[f64]) -> Placement {
    scheme.set_owners(owners).unwrap();
    place_by(&scheme, weights)
}

#[test]
fn the_owners_place_keys_as_if_they_were_the_whole_list() {
    for (kind, weights) in [
        (CH3, [1.0, 1.0, 1.0, 0.5, 0.1]),
        (CH3, [0.5, 0.0, 1.0, 1.0, 1.0]),
        (CRC32, [1.0; 5]),
        (JUMP, [1.0; 5]),
    ] {
        let salted = scheme(kind, Some("s1"), None);
        let (alone, all) = (place_by(&salted, &weights[..3]), place_by(&salted, &weights));
        let [three, five] = [3, 5].map(|owners| with_owners(salted.clone(), owners, &weights));
        assert_eq!(three.shares(), [alone.shares(), vec![0.0; 2]].concat());
        for key in keys(300) {
            let mut among_owners = order(&three, &key);
            assert!(among_owners.contains(&3) && among_owners.contains(&4));
            among_owners.retain(|&server| server < 3);
            assert_eq!(among_owners, order(&alone, &key));
            assert_eq!(order(&five, &key), order(&all, &key));
        }
    }
}

#[test]
fn each_zone_after_the_owners_holds_one_copy_spread_by_its_weights() {
    let (weights, zones) = ([1.0, 1.0, 1.0, 0.5, 0.5, 1.0], ["a", "a", "b", "b", "b", "c"]);
    let placement = with_owners(Scheme::of(CH3), 2, &weights).with_replicas(3, &zones.map(Some));
    let held = keys(4000).flat_map(|key| placement.copies(&key));
    assert_spread(held, &[0.5, 0.5, 0.5, 0.25, 0.25, 1.0], 0.01);
    assert!(keys(200).all(|key| placement.copies(&key)[0] < 2));
}
