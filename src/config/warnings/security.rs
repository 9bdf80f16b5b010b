//! Settings that leave a listener, a server or the names of keys open to others.

use crate::config::{AdminConfig, PoolConfig};

pub(super) fn of_admin(AdminConfig { listen, hot_keys, .. }: &AdminConfig) -> Option<String> {
    (*hot_keys && !listen.is_local()).then(|| {
        format!("admin: hot_keys shows keys to anyone who can reach {listen}; listen on loopback if they are private")
    })
}

pub(super) fn open_listener(pool: &PoolConfig) -> Option<String> {
    let authenticates =
        pool.auth.is_some() || pool.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some());
    pool.listen.as_ref().filter(|listen| !listen.is_local() && !authenticates).map(|listen| {
        format!(
            "{listen} is open to the network with no authentication; listen on loopback, or add auth or tls.client_ca"
        )
    })
}

pub(super) fn unverified_tls(pool: &PoolConfig) -> Option<String> {
    let unverified = pool.server_tls.as_ref().is_some_and(|tls| !tls.verify);
    unverified.then(|| {
        "server_tls.verify is off, so anyone on the path can pose as a server; set ca instead"
            .into()
    })
}
