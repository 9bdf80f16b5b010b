//! Says where one pool puts a key.

use std::{
    borrow::Cow,
    io::{self, Write},
    num::NonZero,
};

use serde::Serialize;

use crate::{
    admin::status::printable,
    config::{Config, PoolConfig},
    placement::Placement,
};

pub struct Printer<'a> {
    pool: &'a PoolConfig,
    placement: Placement,
    /// Its servers take the place of the pool's own as stand-ins.
    spare: Option<(&'a PoolConfig, Placement)>,
    /// How much of the failover order to print, in place of the copies.
    count: Option<NonZero<usize>>,
}

/// docs/commands.md describes the fields.
#[derive(Serialize)]
pub struct Destination<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pool: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored_as: Option<Cow<'a, str>>,
    copies: Vec<KeyCopy<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    failover: Option<Vec<String>>,
}

#[derive(Serialize)]
struct KeyCopy<'a> {
    server: &'a str,
    zone: Option<&'a str>,
    read_first: bool,
}

impl<'a> Printer<'a> {
    pub fn new(config: &'a Config, pool: &'a PoolConfig, count: Option<NonZero<usize>>) -> Self {
        let name = pool.spare.as_ref().filter(|_| count.is_some()).map(|link| &link.pool);
        let spare = config.pools.iter().find(|other| Some(&other.name) == name);
        Self {
            pool,
            placement: pool.placement(),
            spare: spare.map(|it| (it, it.placement())),
            count,
        }
    }

    pub fn destination(&self, key: &'a [u8]) -> Destination<'a> {
        let count = self.count.filter(|_| !self.pool.servers.is_empty());
        let failover = count.map(|count| self.failover(key, count.get()));
        Destination { pool: None, stored_as: None, copies: self.copies(key), failover }
    }

    fn failover(&self, key: &[u8], count: usize) -> Vec<String> {
        let label = |server: usize| self.pool.servers[server].label.clone();
        let Some((spare, placement)) = &self.spare else {
            return self.placement.failover(key).take(count).map(label).collect();
        };
        let order =
            (!spare.servers.is_empty()).then(|| placement.failover(key)).into_iter().flatten();
        let stand_ins =
            order.map(|server| format!("{}/{}", spare.name, spare.servers[server].label));
        self.placement.copies(key).into_iter().map(label).chain(stand_ins).take(count).collect()
    }

    /// Each server follows a tab.
    pub fn print_servers(&self, out: &mut impl Write, key: &'a [u8]) -> io::Result<()> {
        match self.destination(key) {
            Destination { failover: Some(labels), .. } => {
                labels.iter().try_for_each(|label| write!(out, "\t{label}"))
            }
            Destination { copies, .. } => {
                copies.iter().try_for_each(|copy| self.print_copy(out, copy))
            }
        }
    }

    fn print_copy(&self, out: &mut impl Write, copy: &KeyCopy<'_>) -> io::Result<()> {
        // A process with no zone always reads the owner first, which needs no saying.
        let is_marked =
            copy.read_first && self.pool.zone.is_some() && self.placement.replicas() > 1;
        write!(out, "\t{}", copy.server)?;
        match (copy.zone.map(printable), is_marked) {
            (Some(zone), true) => write!(out, " (zone {zone}, read first)"),
            (Some(zone), false) => write!(out, " (zone {zone})"),
            (None, true) => write!(out, " (read first)"),
            (None, false) => Ok(()),
        }
    }

    fn copies(&self, key: &[u8]) -> Vec<KeyCopy<'a>> {
        // Only discovery knows the servers.
        if self.pool.servers.is_empty() {
            return Vec::new();
        }
        let PoolConfig { servers, zone, .. } = self.pool;
        let copies = self.placement.copies(key);
        let local = copies.iter().position(|&it| zone.is_some() && servers[it].zone == *zone);
        let copy = |(position, &server): (usize, &usize)| KeyCopy {
            server: &servers[server].label,
            zone: servers[server].zone.as_deref(),
            read_first: position == local.unwrap_or(0),
        };
        copies.iter().enumerate().map(copy).collect()
    }
}
