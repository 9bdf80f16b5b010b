//! Matches the servers of a pool before an edit with those after it.
//!
//! A server is the same on both sides when its address is, because that is where the items are. So renaming a server
//! moves keys on the ring, and giving a name a new address moves all of that name's keys.

use std::collections::HashMap;

use crate::{
    config::{PoolConfig, ServerConfig},
    placement::Placement,
};

/// What an edit does to one server. An added server has no `old`, and a removed one has no `new`.
pub(crate) struct ServerChange<'a> {
    /// The label, with the address if another server has or had the same label.
    pub title: String,
    pub old: Option<&'a ServerConfig>,
    pub new: Option<&'a ServerConfig>,
    /// Its share of all keys before the edit, and after it.
    pub before: f64,
    pub after: f64,
    /// Where it is in the old list and the new, counting from 1, on each side whose scheme goes by position.
    pub positions: [Option<usize>; 2],
    /// Whether it is in both lists with the same weight, and with the same identity where the scheme hashes that.
    pub untouched: bool,
}

/// The old servers in their order and then the added ones, and the index in that list of each server of `new`.
pub(super) fn pair<'a>(
    old: &'a PoolConfig,
    old_placement: &Placement,
    new: &'a PoolConfig,
    new_placement: &Placement,
) -> (Vec<ServerChange<'a>>, Vec<usize>) {
    let entry = |old: Option<&'a ServerConfig>, before| ServerChange {
        title: String::new(),
        old,
        new: None,
        before,
        after: 0.0,
        positions: [None; 2],
        untouched: false,
    };
    let mut servers: Vec<_> = old
        .servers
        .iter()
        .zip(old_placement.shares())
        .map(|(server, share)| entry(Some(server), share))
        .collect();
    let known: HashMap<_, _> =
        old.servers.iter().map(|server| server.address.canonical()).zip(0..).collect();
    let mut rows = Vec::new();
    for (server, share) in new.servers.iter().zip(new_placement.shares()) {
        let row = known.get(&server.address.canonical()).copied().unwrap_or_else(|| {
            servers.push(entry(None, 0.0));
            servers.len() - 1
        });
        let untouched = old.scheme == new.scheme
            && servers[row].old.is_some_and(|was| {
                was.weight == server.weight
                    && (new.scheme.kind.is_positional()
                        || old.scheme.identity(&was.member())
                            == new.scheme.identity(&server.member()))
            });
        (servers[row].new, servers[row].after, servers[row].untouched) =
            (Some(server), share, untouched);
        rows.push(row);
        servers[row].positions[1] = new.scheme.kind.is_positional().then_some(rows.len());
    }
    for (position, server) in (1..=old.servers.len()).zip(&mut servers) {
        server.positions[0] = old.scheme.kind.is_positional().then_some(position);
    }

    let mut uses = HashMap::<&str, usize>::new();
    for config in servers.iter().filter_map(ServerChange::config) {
        *uses.entry(&config.label).or_default() += 1;
    }
    for server in &mut servers {
        if let Some(ServerConfig { label, address, .. }) = server.config() {
            server.title = if uses[label.as_str()] > 1 {
                format!("{label} ({address})")
            } else {
                label.clone()
            };
        }
    }
    (servers, rows)
}

impl<'a> ServerChange<'a> {
    /// The server as it was last configured.
    pub fn config(&self) -> Option<&'a ServerConfig> {
        self.new.or(self.old)
    }

    /// Its old and new positions, if they count and differ.
    pub fn shift(&self) -> Option<(usize, usize)> {
        let [before, after] = self.positions;
        before.zip(after).filter(|(before, after)| before != after)
    }

    pub fn changes_zone(&self) -> bool {
        self.old.zip(self.new).is_some_and(|(old, new)| old.zone != new.zone)
    }
}
