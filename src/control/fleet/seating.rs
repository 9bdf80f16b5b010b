//! Turns a layout of the fleet's into one that this proxy can serve by, with an address for each server.
//!
//! Its own file is the first source. An address from a notice is taken only if it is TCP and shares its host or
//! its port with a server in the file, and that server is not used before it shows the fleet's notice. A server
//! with no address is treated as ejected.

use std::collections::HashSet;

use tracing::warn;

use super::post::Source;
use crate::{
    config::{Address, PoolConfig, Replicas, ServerConfig},
    control::roster::Roster,
    pool::fleet::{Description, Id, Seat},
};

pub struct Seating<'a> {
    pub roster: &'a Roster,
    pub file: &'a PoolConfig,
    /// Of the file's servers, in their order.
    pub own: &'a Description,
}

impl Seating<'_> {
    /// The file's settings with that layout's servers, and for each its id and where its address is from.
    pub fn seat(&self, layout: &Description, may_borrow: bool) -> (PoolConfig, Vec<(Id, Source)>) {
        if layout == self.own {
            let seats = self.own.servers.iter().map(|seat| (seat.id, Source::File));
            return (self.file.clone(), seats.collect());
        }
        let mut taken = HashSet::new();
        let seat = |seat: &Seat| {
            let found = self.address_of(seat, may_borrow);
            let found = found.filter(|(address, _)| taken.insert(address.canonical()));
            let nowhere = || Address::Tcp { host: format!("{}.invalid", seat.id), port: 0 };
            let (address, source) = found.unwrap_or_else(|| (nowhere(), Source::Unknown));
            let server = ServerConfig {
                label: seat.name.clone(),
                named: true,
                address,
                weight: seat.weight,
                zone: seat
                    .zone
                    .clone()
                    .or_else(|| self.zone_of(seat).filter(|_| layout.replicas == 1)),
            };
            // Under some placements the label of a server with no name is not the text that is hashed.
            let unnamed =
                ServerConfig { label: server.address.to_string(), named: false, ..server.clone() };
            let is_unnamed = unnamed.label != seat.name
                && layout.scheme.identity(&unnamed.member()) == seat.name;
            (if is_unnamed { unnamed } else { server }, (seat.id, source))
        };
        let (servers, seats) = layout.servers.iter().map(seat).unzip();
        let (scheme, replicas) = (layout.scheme.clone(), Replicas::Count(layout.replicas));
        (PoolConfig { servers, scheme, replicas, ..self.file.clone() }, seats)
    }

    /// By the file.
    fn zone_of(&self, seat: &Seat) -> Option<String> {
        let position = self.own.servers.iter().position(|own| own.id == seat.id)?;
        self.file.servers.get(position)?.zone.clone()
    }

    fn address_of(&self, seat: &Seat, may_borrow: bool) -> Option<(Address, Source)> {
        let known =
            self.roster.find(seat.id).map(|it| (it.server.address.clone(), it.post.source.get()));
        match known {
            Some((_, Source::File)) => known,
            Some((_, Source::Notice)) if may_borrow => known,
            _ if may_borrow => borrow(self.roster, self.file, seat).map(|it| (it, Source::Notice)),
            _ => None,
        }
    }
}

/// The address that a notice gives for a server, if that may be tried.
pub fn borrow(roster: &Roster, file: &PoolConfig, seat: &Seat) -> Option<Address> {
    let is_near = |address: &Address| {
        file.servers.iter().any(|server| match (server.address.canonical(), address) {
            (Address::Tcp { host, port }, Address::Tcp { host: other_host, port: other_port }) => {
                host == *other_host || port == *other_port
            }
            _ => false,
        })
    };
    let address = seat.address.parse().ok().map(|address: Address| address.canonical());
    let address = address.filter(|address| is_near(address) && !file.listens_on(address));
    if address.is_none() && roster.is_news("address not allowed") {
        warn!(
            pool = file.name,
            server = seat.name,
            address = ?seat.address,
            "a notice gives an address that shares neither host nor port with a server in the file, \
            so it is not used, and that server's keys miss"
        );
    }
    // Another of the fleet's servers may have it here.
    address.filter(|address| {
        roster.all().iter().all(|other| {
            other.server.address.canonical() != *address || other.post.id.get() == Some(seat.id)
        })
    })
}
