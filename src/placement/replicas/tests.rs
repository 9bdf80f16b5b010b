//! Properties of the choice of copies, and answers that must never change.

use std::collections::BTreeSet;

use proptest::{
    prelude::*,
    sample::{Index, select},
    test_runner::RngSeed,
};
use xxhash_rust::xxh3::xxh3_64;

use crate::placement::{Kind, Member, Placement, Scheme, copy_shares, difference::sample_key};

/// A name and a zone.
type Server = (String, Option<&'static str>);

const SMALL_RING: Kind = Kind::Ring { points_per_weight: 64 };

fn place(kind: Kind, servers: &[Server], count: usize) -> Placement {
    let members: Vec<_> = servers.iter().map(|(name, _)| Member::named(name, 1.0)).collect();
    let zones: Vec<_> = servers.iter().map(|(_, zone)| *zone).collect();
    Placement::new(&Scheme::of(kind), &members).with_replicas(count, &zones)
}

/// The copies of each of a hundred keys.
fn copies(kind: Kind, servers: &[Server], count: usize) -> Vec<Vec<Server>> {
    let placement = place(kind, servers, count);
    let of =
        |key: String| placement.copies(key.as_bytes()).into_iter().map(|it| servers[it].clone());
    (0..100).map(|index| of(sample_key(index)).collect()).collect()
}

/// Their zones differ in size, and some servers have none.
fn servers() -> impl Strategy<Value = Vec<Server>> {
    let zone = select(vec![Some("a"), Some("a"), Some("a"), Some("b"), Some("c"), None]);
    prop::collection::btree_map("[a-c0-2-]{1,6}", zone, 2..10).prop_map(Vec::from_iter)
}

fn kinds() -> [Kind; Kind::ALL.len()] {
    Kind::ALL.map(|kind| if matches!(kind, Kind::Ring { .. }) { SMALL_RING } else { kind })
}

/// Three in zone a, two in b and one in c.
fn six() -> Vec<Server> {
    let name = |number| format!("cache-{number}.example:11211");
    (1..).map(name).zip(["a", "a", "a", "b", "b", "c"].map(Some)).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 32,
        rng_seed: RngSeed::Fixed(11211),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn copies_are_distinct_and_the_first_is_the_owner(servers in servers(), count in 1..12usize) {
        for kind in kinds() {
            let (placement, alone) = (place(kind, &servers, count), place(kind, &servers, 1));
            for key in (0..50).map(sample_key) {
                let copies = placement.copies(key.as_bytes());
                prop_assert_eq!(copies[0], alone.owner(key.as_bytes()));
                prop_assert_eq!(copies.len(), count.min(servers.len()));
                prop_assert_eq!(BTreeSet::from_iter(&copies).len(), copies.len());
            }
        }
    }

    #[test]
    fn no_zone_is_two_copies_ahead_of_one_that_has_a_server_left(servers in servers(), count in 1..8usize) {
        let within = |list: &[Server], zone| list.iter().filter(|it| it.1 == zone).count();
        for copies in kinds().into_iter().flat_map(|kind| copies(kind, &servers, count)) {
            let most = servers.iter().map(|it| within(&copies, it.1)).max().unwrap();
            for &(_, zone) in &servers {
                let held = within(&copies, zone);
                prop_assert!(held + 1 >= most || held == within(&servers, zone), "{copies:?}");
            }
        }
    }

    #[test]
    fn with_all_every_server_has_a_copy(servers in servers()) {
        for mut copies in kinds().into_iter().flat_map(|kind| copies(kind, &servers, servers.len())) {
            copies.sort();
            prop_assert_eq!(&copies, &servers);
        }
    }

    #[test]
    fn one_more_copy_leaves_the_others_where_they_are(servers in servers(), count in 1..8usize) {
        for kind in kinds() {
            for (fewer, more) in copies(kind, &servers, count).iter().zip(copies(kind, &servers, count + 1)) {
                prop_assert!(more.starts_with(fewer));
            }
        }
    }

    #[test]
    fn file_order_is_irrelevant(
        (sorted, shuffled) in servers().prop_flat_map(|list| (Just(list.clone()), Just(list).prop_shuffle())),
        count in 2..5usize,
    ) {
        for kind in kinds().into_iter().filter(|kind| !kind.depends_on_order()) {
            prop_assert_eq!(copies(kind, &sorted, count), copies(kind, &shuffled, count));
        }
    }

    /// Under the other schemes, an edit moves even the owners of other keys.
    #[test]
    fn adding_a_server_changes_only_the_keys_that_it_takes(all in servers(), index: Index, count in 2..5usize) {
        let mut rest = all.clone();
        let added = rest.remove(index.index(all.len()));
        for kind in [SMALL_RING, Kind::SpymemcachedKetama, Kind::Dalli, Kind::Pymemcache] {
            for (before, after) in copies(kind, &rest, count).iter().zip(copies(kind, &all, count)) {
                prop_assert!(after.iter().all(|server| *server == added || before.contains(server)));
                prop_assert!(after.contains(&added) || after == *before);
            }
        }
    }
}

#[test]
fn shares_with_copies_predict_where_copies_go() {
    for kind in kinds() {
        let placement = place(kind, &six(), 2);
        let (mut error, sample) = copy_shares(&placement);
        assert_eq!(sample.is_none(), placement.arcs(1).is_some(), "{kind:?}");
        for key in (100_000..110_000).map(sample_key) {
            placement.copies(key.as_bytes()).iter().for_each(|&server| error[server] -= 1e-4);
        }
        assert!(error.iter().all(|error| error.abs() < 0.02), "{kind:?}: {error:?}");
    }
}

/// docs/placement.md shows these. Servers are given by their numbers.
#[test]
fn the_manuals_examples_never_change() {
    let placement = place(Kind::ALL[0], &six(), 4);
    let found = ["user:42", "session:9f2c", "cart:7"].map(|key| {
        let failover = Vec::from_iter(placement.failover(key.as_bytes()).map(|it| it + 1));
        let copies = Vec::from_iter(placement.copies(key.as_bytes()).iter().map(|it| it + 1));
        format!("{failover:?} {copies:?}")
    });
    assert_eq!(
        found,
        [
            "[6, 2, 1, 3, 4, 5] [6, 2, 4, 1]",
            "[2, 6, 5, 4, 3, 1] [2, 6, 5, 4]",
            "[4, 6, 2, 5, 3, 1] [4, 6, 2, 5]"
        ]
    );
}

/// Never record these anew: a changed answer is a lost copy, or an old value, for every user of that scheme.
#[test]
fn the_copies_of_a_thousand_keys_never_change() {
    let keys = include_str!("../../../tests/vectors/keys.txt");
    let zoneless: Vec<_> = six().into_iter().map(|(name, _)| (name, None)).collect();
    let mixed = [&six()[..2], &zoneless[2..4], &six()[4..]].concat();
    let found = Kind::ALL.map(|kind| {
        let mut answers = Vec::new();
        for (servers, count) in [(&zoneless, 3), (&six(), 2), (&six(), 4), (&six(), 6), (&mixed, 5)]
        {
            let placement = place(kind, servers, count);
            let copies = keys.lines().flat_map(|key| placement.copies(key.as_bytes()));
            answers.extend(copies.map(|server| server as u8));
        }
        (kind.name(), format!("{:016x}", xxh3_64(&answers)))
    });
    let recorded = [
        ("ring", "977a317eba2eb665"),
        ("twemproxy-ketama", "b6eebd0de322fa88"),
        ("twemproxy-modula", "e31bf8f4702953bf"),
        ("libmemcached-ketama", "505a46b2efcc7822"),
        ("spymemcached-ketama", "505a46b2efcc7822"),
        ("dalli", "819cec38c7139bc1"),
        ("pymemcache", "34dac729caf43e23"),
    ];
    for (name, digest) in recorded {
        assert!(found.contains(&(name, digest.into())), "{name}: {found:?}");
    }
}
