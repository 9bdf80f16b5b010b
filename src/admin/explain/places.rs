//! One key's places in one pool, each with the reason why it is one.

use std::{sync::Arc, time::Duration};

use humantime::{format_duration, format_rfc3339_seconds};
use serde::{Deserialize, Serialize};

use crate::{
    config::OnEject,
    pool::{self, KeyState, Pool, Role, Server, Topology},
    protocol::{Command, Key, Op},
    request::{self, Route},
};

#[derive(Serialize, Deserialize)]
pub struct PoolPlaces {
    pub name: String,
    pub purpose: Purpose,
    /// The key without the prefix that a route takes off, escaped in the same way.
    pub stored_as: String,
    pub placement: String,
    /// The server that a plain read asks first. `None` if it misses without asking.
    pub read_from: Option<String>,
    /// The servers that store a write. With none it fails.
    pub write_to: Vec<String>,
    pub places: Vec<Place>,
    pub notes: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Place {
    pub server: String,
    pub address: String,
    pub zone: Option<String>,
    /// `owner`, `replica`, `passed over`, `stand-in`, `old owner`, `next owner` or `leftover`.
    pub role: String,
    /// `up` or `ejected`.
    pub state: String,
    /// It may hold an old value of the key, and so is not read.
    pub is_stale: bool,
    pub why: String,
}

/// What a pool does for the key.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    /// It answers reads and writes.
    Answers,
    Writes,
    Reads,
    /// It gets a copy of each write, by a route.
    Follows,
    /// It gets a copy of each request.
    Mirrors,
    /// It loses the key at each write, since other routes would read it there.
    Clears,
}

pub fn of(pool: &Pool, key: Key<'_>, purpose: Purpose) -> PoolPlaces {
    let topology = pool.topology();
    let mut places = topology.places(key);
    // Routing the read would mark such a copy in the journal, and a question must change nothing.
    let mut has_stale_copy = false;
    pool.correct_places_with(&topology, key, &mut places, |_| has_stale_copy = true);
    let read = Command::again(key, Op::Get { cas: false }, b"");
    let read_from =
        match if has_stale_copy { Route::Miss } else { request::route(pool, &topology, &read) } {
            Route::Direct(at) | Route::FallThrough(at, _) => {
                topology.peers().get(at).map(|it| &it.server)
            }
            Route::Procedure { .. } => places.target().map(|target| target.server),
            Route::Miss | Route::NoServer | Route::Reserved => None,
        };
    let written = places.iter().filter(|place| place.is_up && !place.role.is_old());
    let describe = Describe { pool, topology: &topology, key };
    PoolPlaces {
        name: topology.config.name.clone(),
        purpose,
        stored_as: key.escaped(),
        placement: topology.config.scheme.to_string(),
        read_from: read_from.map(|server| server.label()),
        write_to: written.map(|place| place.server.label()).collect(),
        places: places.iter().map(|place| describe.place(place)).collect(),
        notes: describe.notes(&places),
    }
}

struct Describe<'a> {
    pool: &'a Pool,
    topology: &'a Topology,
    key: Key<'a>,
}

impl Describe<'_> {
    fn place(&self, pool::Place { role, server, is_up, .. }: pool::Place<'_>) -> Place {
        let info = server.info().clone();
        let (role, reason) = self.role(role, server);
        let ejection = info.ejection.filter(|_| !is_up).map(|ejection| {
            format!(
                "It has been ejected since {}: {}.",
                format_rfc3339_seconds(ejection.since),
                ejection.cause
            )
        });
        let staleness = match self.pool.journal.key_state(server, self.key) {
            KeyState::Clean => None,
            KeyState::Stale(_) => {
                Some("It may hold an old value of this key, which is deleted before it is read.")
            }
            KeyState::Blocked => Some(
                "It is not read for now, since a write that failed may still reach it, or it awaits a flush or a replay of hints.",
            ),
        };
        let is_refilling = is_up && self.pool.report().refill.servers.contains_key(&server.id);
        let refill = is_refilling.then_some("It is being refilled, and may lack its copy.");
        let why = [Some(&*reason), ejection.as_deref(), staleness, refill];
        Place {
            server: info.label.to_string(),
            address: server.address.to_string(),
            zone: info.zone,
            role: role.into(),
            state: if is_up { "up" } else { "ejected" }.into(),
            is_stale: staleness.is_some(),
            why: why.into_iter().flatten().collect::<Vec<_>>().join(" "),
        }
    }

    /// The role's name, and why the server has it.
    fn role(&self, role: Role, server: &Arc<Server>) -> (&'static str, String) {
        let Topology { config, old_layouts, next_layout, .. } = self.topology;
        let has_key = |layout: &pool::Layout| layout.copies(self.key).any(|it| it.id == server.id);
        let old = old_layouts.iter().rfind(|old| has_key(&old.layout));
        let (name, why) = match (role, old) {
            (Role::Owner, _) => {
                return (
                    "owner",
                    format!(
                        "The key hashes to this server, under placement \"{}\".",
                        config.scheme
                    ),
                );
            }
            (Role::Replica, _) => {
                let copies = config.copies();
                return (
                    "replica",
                    format!(
                        "The pool keeps {copies} copies, and this server follows the owner for this key."
                    ),
                );
            }
            (Role::PassedOver, _) => ("passed over", "It would stand in for the owner."),
            (Role::StandIn, _) => {
                let life = format_duration(config.journal.stand_in_ttl);
                let which = if server.is_spare() {
                    "the spare pool's server"
                } else {
                    "the next server that is up"
                };
                let why = format!(
                    "It is {which} for the key, and serves it until the owner returns. What it stores lives for at most {life}."
                );
                return ("stand-in", why);
            }
            (Role::OldOwner, Some(old)) => {
                let sweep = match Duration::from_secs(old.remaining().as_secs()) {
                    Duration::ZERO => "is due".to_owned(),
                    time => format!("starts in {}", format_duration(time)),
                };
                let why = format!(
                    "It had the key before an edit. A read that misses asks it too, and a write deletes the key there, \
                     until the sweep has moved the key. The sweep {sweep}."
                );
                return ("old owner", why);
            }
            (Role::OldOwner | Role::Leftover, None)
                if next_layout.as_ref().is_some_and(has_key) =>
            {
                (
                    "next owner",
                    "The file puts the key here, but that edit waits for the rest of the fleet. A write deletes the key there.",
                )
            }
            (Role::OldOwner, None) => (
                "passed over",
                "It would stand in for the owner, but may hold old copies since the journal overflowed.",
            ),
            (Role::Leftover, _) => (
                "leftover",
                "It may have a copy from before an edit. It is not read, and a write deletes the key there.",
            ),
        };
        (name, why.into())
    }

    fn notes(&self, places: &pool::Places<'_>) -> Vec<String> {
        let config = &self.topology.config;
        let no_server = match (places.target(), config.health.on_eject) {
            (Some(_), _) => None,
            _ if config.servers.is_empty() => Some("The pool has no servers yet."),
            (None, OnEject::Fail) => {
                Some("No server stands in, since health.on_eject is \"fail\".")
            }
            (None, OnEject::Rehash) => Some("No server that could stand in is up."),
        };
        let may_be_old = self.pool.stand_in_may_be_old(self.key, places);
        let is_near = places.is_replicated() && places.copies().any(|it| it.server.is_remote());
        let notes = [
            no_server.map(Into::into),
            may_be_old.then(|| "The stand-in is not read for now, since another proxy may have left an older value there.".into()),
            config.zone.as_ref().filter(|_| is_near).map(|zone| {
                format!("This proxy is in zone {zone}, and reads a copy there first if there is one.")
            }),
            (!config.hot_key_ttl.is_zero()).then(|| {
                let ttl = format_duration(config.hot_key_ttl);
                format!("If the key is hot, a read may be answered from memory, with a value up to {ttl} old.")
            }),
            self.pool.report().fleet.is_left_behind.then(|| {
                "This proxy was left behind by an edit, and treats the servers that its file lacks as ejected.".into()
            }),
        ];
        notes.into_iter().flatten().collect()
    }
}
