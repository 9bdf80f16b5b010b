//! The usual scene: the proxy in front of real servers named `a`, `b`, `c` and so on.

use super::{Client, Memcached, Pool, Proxy, Relay};

pub struct Cluster {
    pub proxy: Proxy,
    pub pool: Pool,
    relays: Vec<Relay>,
    servers: Vec<Memcached>,
}

impl Cluster {
    /// Three servers, reached directly.
    pub fn start() -> Self {
        Self::with(|pool| pool)
    }

    /// Three servers, reached directly, with changed settings.
    pub fn with(settings: impl FnOnce(Pool) -> Pool) -> Self {
        Self::of(Memcached::several(3), settings)
    }

    pub fn of(servers: Vec<Memcached>, settings: impl FnOnce(Pool) -> Pool) -> Self {
        let pool = settings(Pool::new(servers.iter().map(Memcached::address)));
        Self { proxy: Proxy::start(&pool), pool, relays: Vec::new(), servers }
    }

    /// `count` servers, each behind a relay, and probed often.
    pub fn relayed(count: usize, settings: impl FnOnce(Pool) -> Pool) -> Self {
        let servers = Memcached::several(count);
        let relays: Vec<_> = servers.iter().map(|server| Relay::to(server.address())).collect();
        let pool = settings(Pool::new(relays.iter().map(Relay::address)).quick_health());
        Self { proxy: Proxy::start(&pool), pool, relays, servers }
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        self.proxy.client()
    }

    pub fn server(&self, name: &str) -> &Memcached {
        &self.servers[index(name)]
    }

    pub fn server_mut(&mut self, name: &str) -> &mut Memcached {
        &mut self.servers[index(name)]
    }

    pub fn relay(&self, name: &str) -> &Relay {
        &self.relays[index(name)]
    }

    /// The address by which the proxy reaches a server, whether or not it is in the pool now.
    pub fn address_of(&self, name: &str) -> String {
        self.relays.get(index(name)).map_or_else(|| self.server(name).address(), Relay::address)
    }

    /// Cuts a server's relay, and waits for its ejection.
    #[track_caller]
    pub fn eject(&self, name: &str) {
        self.relay(name).cut();
        self.proxy.wait_for(&format!("server ejected server={name}"));
    }

    /// Restores a server's relay, and waits for its readmission.
    #[track_caller]
    pub fn readmit(&self, name: &str) {
        self.relay(name).restore();
        self.proxy.wait_for(&format!("server readmitted server={name}"));
    }

    /// Changes the file, and returns once the change applies.
    #[track_caller]
    pub fn edit(&mut self, change: impl FnOnce(Pool) -> Pool) {
        self.pool = change(self.pool.clone());
        self.proxy.reload(&self.pool);
    }

    /// Edits a server that `settings` left out, or that an edit removed, into the pool.
    #[track_caller]
    pub fn add(&mut self, name: &str) {
        let address = self.address_of(name);
        self.edit(|pool| pool.server(name, &address, 1));
    }
}

fn index(name: &str) -> usize {
    usize::from(name.as_bytes()[0] - b'a')
}
