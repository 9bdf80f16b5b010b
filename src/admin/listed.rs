//! The servers that are reported on: a pool's own, and those that an edit is taking out of it or bringing in.

use std::{collections::HashSet, sync::Arc};

use crate::pool::{Server, Topology};

pub struct Listed<'a> {
    /// No other server of the pool has it.
    pub label: String,
    pub server: &'a Arc<Server>,
    pub is_up: bool,
    pub part: Part,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Present,
    /// It has been removed, and is read until its handover ends.
    Leaving,
    /// It is in the file, and the edit that adds it waits for the fleet.
    Joining,
}

/// Those of the present layout come first, in its order. A spare's are shown with their own pool.
pub fn servers(topology: &Topology) -> Vec<Listed<'_>> {
    let mut labels = HashSet::new();
    let own = topology.peers().iter().filter(|peer| !peer.server.is_spare()).enumerate();
    let listed = own.filter_map(|(position, peer)| {
        let (server, present) = (&peer.server, topology.config.servers.get(position));
        let is_next = topology.next_layout.as_ref().is_some_and(|next| next.has(server.id));
        let (label, part) = match present {
            Some(config) => (config.label.clone(), Part::Present),
            None => (server.label(), if is_next { Part::Joining } else { Part::Leaving }),
        };
        // An edit may have given its name to a server at another address.
        let label =
            if labels.contains(&label) { format!("{label}@{}", server.address) } else { label };
        let is_new = labels.insert(label.clone());
        is_new.then_some(Listed { label, server, is_up: peer.is_up, part })
    });
    listed.collect()
}
