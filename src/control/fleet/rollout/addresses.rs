//! Turns a layout of the fleet's into one that this proxy can serve by, with an address for each server.
//!
//! Its own file is the first source. An address from a notice is taken only if it is TCP and shares its host or
//! its port with a server in the file, and that server is not used before it shows the fleet's notice. A server
//! with no address is treated as ejected.

use std::collections::HashSet;

use tracing::warn;

use crate::{
    config::{Address, PoolConfig, Replicas, ServerConfig},
    control::{
        context::JobContext,
        fleet::server::{AddressSource, Origin},
    },
    pool::fleet::{Description, ServerEntry},
};

pub struct AddressFinder<'a> {
    pub context: &'a JobContext,
    pub file: &'a PoolConfig,
    /// Of the file's servers, in their order.
    pub own: &'a Description,
}

impl AddressFinder<'_> {
    /// The file's settings with that layout's servers, and for each its id and where its address is from.
    pub fn config_for(
        &self,
        layout: &Description,
        may_use_notices: bool,
    ) -> (PoolConfig, Vec<Origin>) {
        if layout == self.own {
            let origins = self
                .own
                .servers
                .iter()
                .map(|entry| Origin { id: entry.id, source: AddressSource::File });
            return (self.file.clone(), origins.collect());
        }
        let mut taken = HashSet::new();
        let entry = |entry: &ServerEntry| {
            let found = self.address_of(entry, may_use_notices);
            let found = found.filter(|(address, _)| taken.insert(address.canonical()));
            let nowhere = || Address::Tcp { host: format!("{}.invalid", entry.id), port: 0 };
            let (address, source) = found.unwrap_or_else(|| (nowhere(), AddressSource::Unknown));
            let server = ServerConfig {
                label: entry.name.clone(),
                named: true,
                address,
                weight: entry.weight,
                zone: entry
                    .zone
                    .clone()
                    .or_else(|| self.zone_of(entry).filter(|_| layout.replicas == 1)),
            };
            // Under some placements the label of a server with no name is not the text that is hashed.
            let unnamed =
                ServerConfig { label: server.address.to_string(), named: false, ..server.clone() };
            let is_unnamed = unnamed.label != entry.name
                && layout.scheme.identity(&unnamed.member()) == entry.name;
            (if is_unnamed { unnamed } else { server }, Origin { id: entry.id, source })
        };
        let (servers, origins) = layout.servers.iter().map(entry).unzip();
        let (scheme, replicas) = (layout.scheme.clone(), Replicas::Count(layout.replicas));
        (PoolConfig { servers, scheme, replicas, ..self.file.clone() }, origins)
    }

    /// The zone that this proxy's file gives the server.
    fn zone_of(&self, entry: &ServerEntry) -> Option<String> {
        let position = self.own.servers.iter().position(|own| own.id == entry.id)?;
        self.file.servers.get(position)?.zone.clone()
    }

    fn address_of(
        &self,
        entry: &ServerEntry,
        may_use_notices: bool,
    ) -> Option<(Address, AddressSource)> {
        let known = self
            .context
            .members
            .find(entry.id)
            .map(|it| (it.server.address.clone(), it.in_fleet.source.get()));
        match known {
            Some((_, AddressSource::File)) => known,
            Some((_, AddressSource::Notice)) if may_use_notices => known,
            _ if may_use_notices => address_from_notice(self.context, self.file, entry)
                .map(|it| (it, AddressSource::Notice)),
            _ => None,
        }
    }
}

/// The address that a notice gives for a server, if that may be tried.
pub fn address_from_notice(
    context: &JobContext,
    file: &PoolConfig,
    entry: &ServerEntry,
) -> Option<Address> {
    let is_near = |address: &Address| {
        file.servers.iter().any(|server| match (server.address.canonical(), address) {
            (Address::Tcp { host, port }, Address::Tcp { host: other_host, port: other_port }) => {
                host == *other_host || port == *other_port
            }
            _ => false,
        })
    };
    let address = entry.address.parse().ok().map(|address: Address| address.canonical());
    let address = address.filter(|address| is_near(address) && !file.listens_on(address));
    if address.is_none() && context.warned.is_first("address not allowed") {
        warn!(
            pool = file.name,
            server = entry.name,
            address = ?entry.address,
            "a notice gives an address that shares neither host nor port with a server in the file, \
            so it is not used, and that server's keys miss"
        );
    }
    // Another of the fleet's servers may have it here.
    address.filter(|address| {
        context.members.all().iter().all(|other| {
            other.server.address.canonical() != *address
                || other.in_fleet.id.get() == Some(entry.id)
        })
    })
}
