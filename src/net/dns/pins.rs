//! The addresses that a cluster's own list gives for its nodes' names. They are used in place of DNS, which
//! learns later of a node that has been replaced.

use std::{
    collections::HashMap,
    iter,
    net::{IpAddr, SocketAddr},
    sync::{Mutex, MutexGuard, PoisonError},
};

use crate::config::Address;

/// The pinned IP addresses of each name and port, which are kept in canonical form.
#[derive(Default)]
pub struct Pins(Mutex<HashMap<Address, Pin>>);

struct Pin {
    listed: IpAddr,
    /// What DNS gave while the listed address did not answer.
    fallbacks: Vec<IpAddr>,
}

impl Pins {
    /// With no address, the name is left to DNS.
    pub fn set(&self, host: &str, port: u16, listed: Option<IpAddr>) {
        let (mut pins, key) = (self.lock(), key(host, port));
        if pins.get(&key).map(|pin| pin.listed) != listed {
            pins.remove(&key);
            pins.extend(listed.map(|listed| (key, Pin { listed, fallbacks: Vec::new() })));
        }
    }

    /// Records what DNS gave for a name whose listed address does not answer. It is kept until the list gives another.
    pub fn set_fallbacks(&self, host: &str, port: u16, found: &[SocketAddr]) {
        if let Some(Pin { listed, fallbacks }) = self.lock().get_mut(&key(host, port)) {
            *fallbacks = found.iter().map(SocketAddr::ip).filter(|ip| ip != listed).collect();
        }
    }

    /// The listed address comes first.
    pub fn get(&self, host: &str, port: u16) -> Option<Vec<SocketAddr>> {
        let pins = self.lock();
        let Pin { listed, fallbacks } = pins.get(&key(host, port))?;
        Some(iter::once(listed).chain(fallbacks).map(|&ip| SocketAddr::new(ip, port)).collect())
    }

    /// `is_kept` is given canonical addresses.
    pub fn retain(&self, is_kept: impl Fn(&Address) -> bool) {
        self.lock().retain(|address, _| is_kept(address));
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Address, Pin>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn key(host: &str, port: u16) -> Address {
    Address::Tcp { host: host.trim_end_matches('.').to_owned(), port }.canonical()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fallbacks_last_until_the_list_gives_another_address() {
        let [first, second, third] = [1, 2, 3].map(|n| SocketAddr::from(([127, 0, 0, n], 1)));
        let pins = Pins::default();
        pins.set("A.example", 1, Some(first.ip()));
        pins.set_fallbacks("a.example", 1, &[second, first]);
        pins.set("A.example", 1, Some(first.ip()));
        assert_eq!(pins.get("a.example.", 1), Some(vec![first, second]));
        assert_eq!(pins.get("a.example", 2), None);
        pins.set("A.example", 1, Some(third.ip()));
        assert_eq!(pins.get("a.example", 1), Some(vec![third]));
        pins.set("A.example", 1, None);
        assert_eq!(pins.get("a.example", 1), None);
    }
}
