//! The promises across several proxies, each with its own path to each server.
//!
//! These wait for a condition. That it holds within 2 s is checked by the simulation, on its own clock.

mod bad_input;
mod limits;
mod losses;
mod outages;
mod roll_outs;

use crate::harness::{
    Memcached, Pool, Proxy, Relay, eventually, keys,
    sidecar::{NAMES, Sidecar, index, listing},
};

/// Servers `a` to `e`, of which the first three are in the pool and have 1,000 keys that hold "old".
struct Scene {
    servers: Vec<Memcached>,
    keys: Vec<String>,
    settings: fn(Pool) -> Pool,
}

impl Scene {
    fn with<const N: usize>(settings: fn(Pool) -> Pool) -> (Self, [Sidecar; N]) {
        Self::of(Memcached::several(NAMES.len()), settings)
    }

    fn of<const N: usize>(
        servers: Vec<Memcached>,
        settings: fn(Pool) -> Pool,
    ) -> (Self, [Sidecar; N]) {
        let scene = Self { servers, keys: keys(1000), settings };
        let sidecars = [(); N].map(|()| scene.start("abc"));
        sidecars.first().inspect(|first| first.client().set_all(&scene.keys, "old"));
        sidecars.iter().for_each(|sidecar| sidecar.wait_for_size(N));
        (scene, sidecars)
    }

    /// Starts a proxy whose file has the servers with these letters.
    fn start(&self, names: &str) -> Sidecar {
        self.start_with(names, |pool| pool)
    }

    fn start_with(&self, names: &str, settings: impl FnOnce(Pool) -> Pool) -> Sidecar {
        let relays: Vec<_> =
            self.servers.iter().map(|server| Relay::to(server.address())).collect();
        let pool = Pool::new([]).set("health.interval", "100ms").set("handover", "1h");
        let pool =
            settings(listing((self.settings)(pool), &relays, names).set_process("threads", 1));
        Sidecar { proxy: Proxy::start(&pool), pool, relays }
    }

    fn server(&self, name: &str) -> &Memcached {
        &self.servers[index(name)]
    }

    /// The keys that `pool` gives to one server, in two halves.
    fn keys_of(&self, pool: &Pool, owner: &str) -> [Vec<String>; 2] {
        let routes = self.keys.iter().zip(pool.routes(&self.keys));
        let mut owned: Vec<_> =
            routes.filter(|(_, to)| to[0] == owner).map(|(key, _)| key.clone()).collect();
        assert!(owned.len() > 100, "{owner} owns only {} keys", owned.len());
        let second = owned.split_off(owned.len() / 2);
        [owned, second]
    }

    /// Waits until `sidecar` has no old value of the keys that were `written`, and hits on all others.
    #[track_caller]
    fn assert_settles(&self, sidecar: &Sidecar, written: &[String]) {
        let mut client = sidecar.client();
        eventually("no old value is read, and every other key hits", || {
            client.count(written, "old") == 0
                && client.count(&self.keys, "old") == self.keys.len() - written.len()
        });
    }

    /// No old value at this very moment. The hits may take longer, since on a busy machine a replay can be late,
    /// and a server is out for as long as it is.
    #[track_caller]
    fn assert_clean(&self, sidecar: &Sidecar, written: &[String]) {
        assert_eq!(sidecar.client().count(written, "old"), 0, "old values");
        self.assert_settles(sidecar, written);
    }

    /// Both at this very moment.
    #[track_caller]
    fn assert_current(&self, sidecar: &Sidecar, written: &[String]) {
        let mut client = sidecar.client();
        assert_eq!(client.count(written, "old"), 0, "old values");
        assert_eq!(client.count(&self.keys, "old"), self.keys.len() - written.len(), "hits");
    }
}

fn plain(pool: Pool) -> Pool {
    pool
}

fn named(pool: Pool) -> Pool {
    pool.set("fleet", "shop")
}

/// How often these proxies have flushed a server for the whole fleet.
fn flushes(sidecars: &[&Sidecar]) -> usize {
    sidecars.iter().map(|sidecar| sidecar.logged("flushed for the whole fleet")).sum()
}
