//! Pools that keep several copies of each key, through several proxies that each have their own path to each server.

mod commands;
mod edits;
mod failures;
mod races;
mod refills;
mod zones;

use std::collections::BTreeMap;

use crate::harness::{
    Memcached, Pool, Proxy, Relay, eventually, keys,
    sidecar::{Sidecar, index},
};

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const KEYS: usize = 300;

/// Servers `a` to `d`, and keys that hold "old" if a proxy has been started.
struct Scene {
    servers: Vec<Memcached>,
    keys: Vec<String>,
}

impl Scene {
    /// With two copies, unless `settings` says otherwise. The proxies are in the zones `x` and `y` by turns.
    fn with<const N: usize>(settings: impl Fn(Pool) -> Pool) -> (Self, [Sidecar; N]) {
        Self::of(Memcached::several(NAMES.len()), settings)
    }

    fn of<const N: usize>(
        servers: Vec<Memcached>,
        settings: impl Fn(Pool) -> Pool,
    ) -> (Self, [Sidecar; N]) {
        let scene = Self { servers, keys: keys(KEYS) };
        let sidecars: [_; N] = std::array::from_fn(|number| {
            scene.start(|pool| settings(pool.set_process("zone", ["x", "y"][number % 2])))
        });
        sidecars.iter().for_each(|sidecar| sidecar.wait_for_size(N));
        sidecars.first().inspect(|first| first.client().set_all(&scene.keys, "old"));
        (scene, sidecars)
    }

    fn start(&self, settings: impl FnOnce(Pool) -> Pool) -> Sidecar {
        let relays: Vec<_> =
            self.servers.iter().map(|server| Relay::to(server.address())).collect();
        let pool = Pool::new(relays.iter().map(Relay::address)).set_process("threads", 1);
        let pool = settings(
            pool.set("replicas", 2).set("health.interval", "100ms").set("points_per_weight", 160),
        );
        Sidecar { proxy: Proxy::start(&pool), pool, relays }
    }

    fn server(&self, name: &str) -> &Memcached {
        &self.servers[index(name)]
    }

    fn server_mut(&mut self, name: &str) -> &mut Memcached {
        &mut self.servers[index(name)]
    }

    /// For each of `keys` that any server has, the names of those servers and what each holds.
    fn copies(&self, keys: &[String]) -> BTreeMap<String, Vec<(&'static str, String)>> {
        let mut copies = BTreeMap::<_, Vec<_>>::new();
        for (name, server) in NAMES.into_iter().zip(&self.servers) {
            for item in server.client().get_all(keys) {
                copies.entry(item.key).or_default().push((name, item.value));
            }
        }
        copies
    }

    /// The values of one key's copies.
    fn values(&self, key: &str) -> Vec<String> {
        self.copies(&[key.into()]).into_values().flatten().map(|(_, value)| value).collect()
    }

    /// Whether each of `keys` has exactly `count` copies, which all hold `value`.
    fn has_copies(&self, keys: &[String], count: usize, value: &str) -> bool {
        let copies = self.copies(keys);
        let is_whole = |copies: &Vec<(_, String)>| {
            copies.len() == count && copies.iter().all(|it| it.1 == value)
        };
        copies.len() == keys.len() && copies.values().all(is_whole)
    }

    /// Reads nothing through a proxy, so only the background can have made them.
    #[track_caller]
    fn wait_for_copies(&self, keys: &[String], count: usize, value: &str) {
        eventually(&format!("each key has {count} copies"), || self.has_copies(keys, count, value));
    }

    /// Until every server says that it has all its copies.
    #[track_caller]
    fn wait_until_filled(&self) {
        eventually("no server is being refilled", || self.servers.iter().all(Memcached::is_filled));
    }

    /// Those of the keys that have a copy on this server.
    fn keys_on(&self, name: &str) -> Vec<String> {
        self.server(name).client().get_all(&self.keys).into_iter().map(|item| item.key).collect()
    }
}

fn plain(pool: Pool) -> Pool {
    pool
}

/// Zone `x` has `a`, and zone `y` the other three.
fn zoned(pool: Pool) -> Pool {
    pool.zone("a", "x").zone("b", "y").zone("c", "y").zone("d", "y")
}
