//! A layout as a notice gives it: enough for any proxy to place every key as its author does.

use std::{collections::BTreeSet, sync::Arc};

use serde::{Deserialize, Serialize};

use super::Id;
use crate::{
    config::PoolConfig,
    placement::{KeyHash, Kind, Member, Scheme},
};

/// The longest name or address.
const MAX_TEXT: usize = 300;

/// Its placement can be built, and no two of its servers have one id.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "Written", try_from = "Written")]
pub struct Description {
    /// Of its placement, names, weights, zones and replicas. Addresses are left out, since proxies may differ in them.
    pub shape: Id,
    /// Of those and its servers' ids, so that it changes when another server takes a name over.
    pub id: Id,
    /// Addresses are part of the shape after all, since another application has the same names on some of
    /// these servers.
    pub by_address: bool,
    pub scheme: Scheme,
    /// How many copies each key has.
    pub replicas: usize,
    pub servers: Arc<[ServerEntry]>,
}

/// One server of a layout.
#[derive(Clone, Debug)]
pub struct ServerEntry {
    /// The same in every proxy, whatever address each has for it.
    pub id: Id,
    /// The text that placement hashes.
    pub name: String,
    pub weight: f64,
    /// `None` in a layout with one copy, where it would change nothing.
    pub zone: Option<String>,
    /// Where the notice's author reaches it.
    pub address: String,
}

impl Description {
    /// `ids` has one for each of the pool's servers.
    pub fn of(pool: &PoolConfig, ids: impl IntoIterator<Item = Id>, by_address: bool) -> Self {
        let entries = pool.servers.iter().zip(pool.zones()).zip(ids).map(|((server, zone), id)| {
            ServerEntry {
                id,
                name: pool.scheme.identity(&server.member()),
                weight: server.weight,
                zone: zone.map(str::to_owned),
                address: server.address.canonical().to_string(),
            }
        });
        Self::new(pool.scheme.clone(), pool.copies(), entries.collect(), by_address)
    }

    /// The shape of the pool's layout, which does not depend on its servers' ids.
    pub fn shape_of(pool: &PoolConfig, by_address: bool) -> Id {
        Self::of(pool, (0..).map(Id), by_address).shape
    }

    fn new(scheme: Scheme, replicas: usize, servers: Arc<[ServerEntry]>, by_address: bool) -> Self {
        let mut ordered: Vec<_> = servers.iter().collect();
        if !scheme.kind.depends_on_order() {
            ordered.sort_by_key(|entry| &entry.name);
        }
        let Placing { placement, hash, points_per_weight, hash_tag, salt, owners } =
            (&scheme).into();
        let (hash, hash_tag) = (hash.unwrap_or_default(), hash_tag.unwrap_or_default());
        let mut text = format!("{placement} {hash} {} {hash_tag}", points_per_weight.unwrap_or(0));
        // By its id, since a salt may hold anything, and could otherwise pass for the lines of servers.
        text.extend(salt.map(|salt| format!(" {}", Id::of(salt))));
        text.extend(owners.map(|owners| format!("\nowners {owners}")));
        text.extend(ordered.iter().map(|entry| format!("\n{} {}", entry.weight, entry.name)));
        text.extend(
            ordered.iter().filter(|_| by_address).map(|entry| format!("\n{}", entry.address)),
        );
        if replicas > 1 {
            text += &format!("\nreplicas {replicas}");
            text.extend(
                ordered.iter().map(|entry| format!("\n{}", entry.zone.as_deref().unwrap_or(""))),
            );
        }
        let shape = Id::of(text);
        let ids: Vec<_> = ordered.iter().map(|entry| entry.id.to_string()).collect();
        Self {
            shape,
            id: Id::of(format!("{shape} {}", ids.join(" "))),
            by_address,
            scheme,
            replicas,
            servers,
        }
    }

    pub fn server(&self, server: Id) -> Option<&ServerEntry> {
        self.servers.iter().find(|entry| entry.id == server)
    }
}

impl PartialEq for Description {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

/// A server's id, name, weight and address. A weight is text, which every reader takes to the same bits.
type Row = (Id, String, String, String);

#[derive(Serialize, Deserialize)]
struct Written {
    #[serde(flatten)]
    placing: Placing,
    by_address: bool,
    servers: Vec<Row>,
    /// Left out of a layout with one copy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    replicas: Option<Copies>,
}

#[derive(Serialize, Deserialize)]
struct Copies {
    count: usize,
    /// In the order of the servers.
    zones: Vec<Option<String>>,
}

#[derive(Serialize, Deserialize)]
struct Placing {
    placement: String,
    hash: Option<String>,
    points_per_weight: Option<u32>,
    hash_tag: Option<String>,
    /// Left out of a layout that has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    salt: Option<String>,
    /// Left out of a layout that does not set it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    owners: Option<usize>,
}

impl From<&Scheme> for Placing {
    fn from(Scheme { kind, hash_tag, salt, owners }: &Scheme) -> Self {
        Self {
            placement: kind.name().to_owned(),
            hash: kind.hash().map(|hash| hash.name().to_owned()),
            points_per_weight: match kind {
                Kind::Ring { points_per_weight } => Some(*points_per_weight),
                _ => None,
            },
            hash_tag: hash_tag.map(|tag| tag.to_string()),
            salt: salt.as_ref().map(|salt| salt.as_str().to_owned()),
            owners: *owners,
        }
    }
}

impl Placing {
    fn scheme(&self) -> Option<Scheme> {
        let mut kind = Kind::ALL.into_iter().find(|kind| kind.name() == self.placement)?;
        match &mut kind {
            Kind::Ring { points_per_weight } => {
                *points_per_weight = self.points_per_weight.filter(|&points| points > 0)?;
            }
            Kind::TwemproxyKetama(hash) | Kind::TwemproxyModula(hash) => {
                let given = self.hash.as_deref()?;
                *hash = KeyHash::NAMED.into_iter().find(|(name, _)| *name == given)?.1;
            }
            _ => {}
        }
        let mut scheme = Scheme::of(kind);
        self.hash_tag.iter().try_for_each(|tag| scheme.set_hash_tag(tag)).ok()?;
        self.salt.iter().try_for_each(|salt| scheme.set_salt(salt)).ok()?;
        self.owners.iter().try_for_each(|&count| scheme.set_owners(count)).ok()?;
        Some(scheme)
    }
}

impl From<Description> for Written {
    fn from(Description { scheme, replicas, servers, by_address, .. }: Description) -> Self {
        let row = |entry: &ServerEntry| {
            (entry.id, entry.name.clone(), entry.weight.to_string(), entry.address.clone())
        };
        let zones = servers.iter().map(|entry| entry.zone.clone()).collect();
        let replicas = (replicas > 1).then_some(Copies { count: replicas, zones });
        Self {
            placing: (&scheme).into(),
            by_address,
            servers: servers.iter().map(row).collect(),
            replicas,
        }
    }
}

impl TryFrom<Written> for Description {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        let Written { placing, by_address, servers, replicas } = written;
        let scheme = placing.scheme().ok_or("unknown placement")?;
        let Copies { count, zones } = match replicas {
            None => Copies { count: 1, zones: vec![None; servers.len()] },
            Some(it)
                if (2..=servers.len()).contains(&it.count) && it.zones.len() == servers.len() =>
            {
                it
            }
            Some(_) => return Err("bad replicas"),
        };
        let is_text =
            |text: &str| (1..=MAX_TEXT).contains(&text.len()) && !text.contains(char::is_control);
        let mut ids = BTreeSet::new();
        let entry = |((id, name, weight, address), zone): (Row, Option<String>)| {
            let is_sound = ids.insert(id)
                && is_text(&name)
                && address.len() <= MAX_TEXT
                && zone.as_deref().is_none_or(is_text);
            Some(ServerEntry {
                id,
                name,
                weight: weight.parse().ok().filter(|_| is_sound)?,
                zone,
                address,
            })
        };
        let servers: Arc<[ServerEntry]> =
            servers.into_iter().zip(zones).map(entry).collect::<Option<_>>().ok_or("bad server")?;
        let members: Vec<_> =
            servers.iter().map(|entry| Member::named(&entry.name, entry.weight)).collect();
        scheme.check(&members).map_err(|_| "no such placement can be built")?;
        Ok(Self::new(scheme, count, servers, by_address))
    }
}

#[cfg(test)]
mod tests;
