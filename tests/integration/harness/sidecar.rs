//! One proxy of a fleet, with its own path to each of the servers, which are named by letters.

use std::ops::Deref;

use super::{Pool, Proxy, Relay, eventually};

pub const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

pub struct Sidecar {
    pub proxy: Proxy,
    pub pool: Pool,
    pub relays: Vec<Relay>,
}

impl Sidecar {
    pub fn relay(&self, name: &str) -> &Relay {
        &self.relays[index(name)]
    }

    #[track_caller]
    pub fn eject(&self, name: &str) {
        self.relay(name).cut();
        self.wait_for(&format!("server ejected server={name}"));
    }

    #[track_caller]
    pub fn readmit(&self, name: &str) {
        self.relay(name).restore();
        self.wait_for(&format!("server readmitted server={name}"));
    }

    /// Gives its file the servers with these letters.
    #[track_caller]
    pub fn edit(&mut self, names: &str) {
        let listed = listing(self.pool.clone(), &self.relays, names);
        self.change(|_| listed);
    }

    #[track_caller]
    pub fn change(&mut self, change: impl FnOnce(Pool) -> Pool) {
        self.pool = change(self.pool.clone());
        self.proxy.reload(&self.pool);
    }

    /// Overwrites half of the keys, and deletes the rest.
    pub fn write(&self, keys: &[String]) {
        let (mut client, (set, deleted)) = (self.client(), keys.split_at(keys.len() / 2));
        client.set_all(set, "new");
        for key in deleted {
            let reply = client.ask(&format!("delete {key}"));
            assert!(["DELETED", "NOT_FOUND"].contains(&&*reply), "{reply}");
        }
    }

    #[track_caller]
    pub fn wait_for_size(&self, size: usize) {
        let mut client = self.client();
        eventually("the proxies have counted each other", || {
            client.stat("fleet_size") == size as u64
        });
    }
}

impl Deref for Sidecar {
    type Target = Proxy;

    fn deref(&self) -> &Proxy {
        &self.proxy
    }
}

pub fn index(name: &str) -> usize {
    NAMES.iter().position(|known| *known == name).unwrap()
}

/// Gives `pool` the servers with these letters, and no others.
pub fn listing(pool: Pool, relays: &[Relay], names: &str) -> Pool {
    NAMES.iter().zip(relays).fold(pool, |pool, (name, relay)| match names.contains(name) {
        true => pool.server(name, &relay.address(), 1),
        false => pool.without(name),
    })
}
