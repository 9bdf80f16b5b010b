//! Properties of placement. The answers themselves are pinned by the vectors in tests/vectors/.

use proptest::{
    prelude::*,
    sample::{Index, select},
    test_runner::RngSeed,
};

use super::*;

type Servers = Vec<(String, f64)>;

/// Few points, so that cases are quick; nothing but balance depends on their number.
const SMALL_RING: Kind = Kind::Ring { points_per_weight: 64 };

fn place(kind: Kind, servers: &Servers) -> Placement {
    let scheme = Scheme::of(kind);
    let members: Vec<_> =
        servers.iter().map(|(name, weight)| Member::named(name, *weight)).collect();
    scheme.check(&members).unwrap();
    Placement::new(&scheme, &members)
}

/// Not consecutive numbers, which twemproxy's default hash puts next to each other.
fn keys(count: usize) -> impl Iterator<Item = Vec<u8>> {
    (0..count).map(|index| xxh3_64(&index.to_le_bytes()).to_string().into_bytes())
}

fn equal(count: usize) -> Servers {
    (0..count).map(|index| (format!("cache-{index}.example:11211"), 1.0)).collect()
}

fn servers(weight: impl Strategy<Value = f64>) -> impl Strategy<Value = Servers> {
    prop::collection::btree_map("[a-c0-2-]{1,6}", weight, 2..10).prop_map(Vec::from_iter)
}

fn kinds() -> impl Strategy<Value = Kind> {
    select(
        Kind::ALL
            .map(|kind| if matches!(kind, Kind::Ring { .. }) { SMALL_RING } else { kind })
            .to_vec(),
    )
}

/// The names of the old and new owners of every stretch of the ring that changes hands.
fn moves(old: &Servers, new: &Servers) -> Vec<(String, String)> {
    let (before, after) = (place(SMALL_RING, old), place(SMALL_RING, new));
    let owners = stretches(&before, &after)
        .unwrap()
        .map(|arc| (old[arc.from].0.clone(), new[arc.to].0.clone()));
    owners.filter(|(from, to)| from != to).collect()
}

fn orders(kind: Kind, servers: &Servers) -> Vec<Vec<String>> {
    let placement = place(kind, servers);
    keys(100)
        .map(|key| placement.failover(&key).map(|server| servers[server].0.clone()).collect())
        .collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(11211),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn shares_follow_weights(servers in servers(0.25..2.0)) {
        let total: f64 = servers.iter().map(|(_, weight)| weight).sum();
        for ((_, weight), share) in servers.iter().zip(place(Kind::ALL[0], &servers).shares()) {
            let deviation = 1.0 / (weight * f64::from(DEFAULT_POINTS_PER_WEIGHT)).sqrt();
            prop_assert!((share / (weight / total) - 1.0).abs() < 4.5 * deviation);
        }
    }

    #[test]
    fn adding_or_removing_a_server_moves_only_its_keys(all in servers(0.1..4.0), index: Index) {
        let mut rest = all.clone();
        let (name, _) = rest.remove(index.index(all.len()));
        let (removal, addition) = (moves(&all, &rest), moves(&rest, &all));
        prop_assert!(!removal.is_empty() && removal.iter().all(|(from, _)| *from == name));
        prop_assert!(!addition.is_empty() && addition.iter().all(|(_, to)| *to == name));
    }

    #[test]
    fn raising_a_weight_moves_keys_only_to_that_server(old in servers(0.1..4.0), index: Index, gain in 0.5..8.0) {
        let mut new = old.clone();
        index.get_mut(&mut new).1 += gain;
        let moves = moves(&old, &new);
        prop_assert!(!moves.is_empty() && moves.iter().all(|(_, to)| *to == index.get(&old).0));
    }

    #[test]
    fn file_order_is_irrelevant(
        kind in kinds().prop_filter("order breaks ties", |kind| !kind.depends_on_order()),
        (sorted, shuffled) in servers(Just(1.0)).prop_flat_map(|list| (Just(list.clone()), Just(list).prop_shuffle())),
    ) {
        prop_assert_eq!(orders(kind, &sorted), orders(kind, &shuffled));
    }

    #[test]
    fn failover_gives_every_server_once_and_the_owner_first(kind in kinds(), servers in servers(Just(1.0)), key: Vec<u8>) {
        let placement = place(kind, &servers);
        let mut order: Vec<usize> = placement.failover(&key).collect();
        prop_assert_eq!(order[0], placement.owner(&key));
        order.sort_unstable();
        prop_assert_eq!(order, Vec::from_iter(0..servers.len()));
    }

    #[test]
    fn skipping_a_server_is_the_same_as_removing_it(
        kind in select(vec![SMALL_RING, Kind::SpymemcachedKetama, Kind::Dalli, Kind::Pymemcache]),
        all in servers(Just(1.0)),
        index: Index,
    ) {
        let mut rest = all.clone();
        let (name, _) = rest.remove(index.index(all.len()));
        let mut skipped = orders(kind, &all);
        skipped.iter_mut().for_each(|order| order.retain(|server| *server != name));
        prop_assert_eq!(skipped, orders(kind, &rest));
    }
}

#[test]
fn the_fullest_server_is_close_to_its_share() {
    for (count, most) in [(10, 1.04), (100, 1.06)] {
        let shares = Ring::new(equal(count)).unwrap().shares();
        assert!((shares.iter().sum::<f64>() - 1.0).abs() < 1e-9);
        assert!(shares.iter().all(|share| share * (count as f64) < most), "{shares:?}");
    }
}

#[test]
fn shares_predict_where_keys_go_under_every_scheme() {
    let crc32 = [Kind::TwemproxyKetama(KeyHash::Crc32), Kind::TwemproxyModula(KeyHash::Crc32)];
    for kind in Kind::ALL.into_iter().chain(crc32) {
        let mut servers = equal(3);
        servers[0].1 = match kind {
            Kind::Pymemcache | Kind::McrouterCrc32 | Kind::MemcachedJump => 1.0,
            Kind::McrouterCh3 => 0.3,
            _ => 3.0,
        };
        let placement = place(kind, &servers);
        let mut error = placement.shares();
        let sample = sample(&placement, &placement).take(10_000);
        sample.for_each(|(owner, _)| error[owner] -= 1e-4);
        assert!(error.iter().all(|error| error.abs() < 0.02), "{kind:?}: {error:?}");
    }
}

#[test]
fn an_ejected_servers_keys_are_spread_over_all_the_others() {
    for kind in Kind::ALL {
        let placement = place(kind, &equal(5));
        let mut taken = [0; 5];
        for key in keys(5000).filter(|key| placement.owner(key) == 0) {
            taken[placement.failover(&key).nth(1).unwrap()] += 1;
        }
        assert!(taken[1..].iter().all(|&count| count > 75), "{kind:?}: {taken:?}");
    }
}

#[test]
fn a_shared_position_goes_to_the_lesser_name_and_then_to_the_other() {
    let (lesser, greater) = ("tie1861", "tie4865");
    assert_eq!(xxh3_64(b"tie1861-548") >> 16, xxh3_64(b"tie4865-2585") >> 16);
    for names in [[lesser, greater, "other"], ["other", greater, lesser]] {
        let ring = Ring::new(names.map(|name| (name, 1.0))).unwrap();
        let order: Vec<_> = ring.failover(b"tie4865-2585").map(|server| names[server]).collect();
        assert_eq!(order, [lesser, greater, "other"]);
    }
}

#[test]
fn a_server_with_no_points_never_stands_in() {
    let servers = vec![("heavy".into(), 1000.0), ("starved".into(), 1.0)];
    assert_eq!(place(Kind::LibmemcachedKetama, &servers).failover(b"key").collect::<Vec<_>>(), [0]);
}

#[test]
fn the_most_servers_allowed_all_stand_in() {
    let placement = place(Kind::Ring { points_per_weight: 1 }, &equal(MAX_SERVERS));
    assert_eq!(placement.failover(b"key").count(), MAX_SERVERS);
}

#[test]
fn a_pool_that_has_not_found_its_servers_has_no_owners() {
    for kind in Kind::ALL {
        let placement = Placement::new(&Scheme::of(kind), &[]);
        assert_eq!(placement.owner(b"key"), 0);
        assert_eq!(placement.failover(b"key").next(), None);
        assert_eq!((placement.shares(), placement.arcs(10)), (vec![], None));
    }
}

#[test]
fn a_ring_refuses_what_it_cannot_place() {
    let refusal =
        |servers: &[(&str, f64)]| Ring::new(servers.iter().copied()).unwrap_err().to_string();
    assert!(refusal(&[]).contains("no servers"));
    assert!(refusal(&[("a", 1.0), ("a", 2.0)]).contains("duplicate"));
    assert!(refusal(&[("a", f64::MAX), ("b", f64::MAX)]).contains("too large"));
    for weight in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        assert!(refusal(&[("a", weight)]).contains("above 0"));
    }
}
