//! Flattens routing prefixes and key prefixes into the one list of routes that the listener has.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    rc::Rc,
};

use super::{
    aliases::{Alias, spellings},
    budget::Budget,
    handle::{Handle, Kind},
    layout::Apart,
    notes::Notes,
    purpose,
    roster::Roster,
    walk::Walk,
};
use crate::{
    config::error::{Result, clip},
    protocol::MAX_KEY,
};

/// Pools are given by their index in the roster.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Route {
    /// The first answers.
    pub pools: Vec<usize>,
    pub read_from: Option<usize>,
    /// How many bytes of the prefix are not stored.
    pub strip: usize,
}

pub(super) struct Routes<'a> {
    pub roster: Roster<'a>,
    pub by_prefix: BTreeMap<String, Route>,
    /// By handle and key prefix, each with whether its servers want the routing prefix.
    known: HashMap<(*const Handle, Rc<str>), (Route, bool)>,
    apart: Apart,
    budget: &'a Budget,
    notes: &'a Notes,
}

impl<'a> Routes<'a> {
    pub fn new(apart: Apart, budget: &'a Budget, notes: &'a Notes) -> Self {
        Self {
            roster: Roster::new(budget, notes),
            by_prefix: BTreeMap::new(),
            known: HashMap::new(),
            apart,
            budget,
            notes,
        }
    }

    /// `default` serves the keys that have no routing prefix. Its first pool gets the listener.
    pub fn add_all(&mut self, default: &Alias, aliases: &[Alias]) -> Result<()> {
        self.add("", &[default])?;
        for (spelling, mut reached) in spellings(aliases) {
            reached.sort_by_key(|alias| alias.prefix != default.prefix);
            self.add(&spelling, &reached)?;
        }
        if self.by_prefix.get("") == Some(&Route { pools: vec![0], ..Route::default() }) {
            self.by_prefix.remove("");
        }
        Ok(())
    }

    /// The alias to assume for keys with no routing prefix. One that reads far from where it writes is meant for
    /// another site, and the pool that it reads is this site's.
    pub fn likely_default<'b>(aliases: &'b [Alias], budget: &Budget) -> Result<Option<&'b Alias>> {
        let walk = Walk { prefix: "", apart: &Apart::All, budget, notes: &Notes::default() };
        let (mut plain, mut near, mut seen) = (Vec::new(), None, BTreeSet::new());
        for alias in aliases.iter().filter(|alias| seen.insert(Rc::as_ptr(&alias.route))) {
            let target = purpose::target(&alias.route, walk)?;
            match target.read_from {
                Some(pool) => near = near.or(Some(pool.layout)),
                None => {
                    plain.extend(target.writes.into_iter().next().map(|pool| (alias, pool.layout)))
                }
            }
        }
        let likely =
            plain.iter().find(|(_, layout)| Some(layout) == near.as_ref()).or(plain.first());
        Ok(likely.map(|&(alias, _)| alias).or(aliases.first()))
    }

    fn add(&mut self, spelling: &str, aliases: &[&Alias]) -> Result<()> {
        let mut prefixes = BTreeSet::from(["".into()]);
        for Alias { route, .. } in aliases.iter().filter(|alias| alias.route.has_prefixes) {
            self.budget.spend(route.size / 8, &route.line)?;
            prefixes.extend(route.prefixes());
        }
        for prefix in prefixes.iter().filter(|prefix| spelling.len() + prefix.len() <= MAX_KEY) {
            let (whole, line) = (format!("{spelling}{prefix}"), &aliases[0].line);
            self.budget.spend(8 + whole.len() / 4, line)?;
            let mut parts = Vec::new();
            for alias in aliases {
                parts.push(self.route(&alias.route, prefix)?);
            }
            parts.retain(|(part, _)| !part.pools.is_empty());
            // A broadcast is answered by the default route, or else by one that reads where it writes.
            parts.sort_by_key(|(part, _)| part.read_from.is_some());
            let Some((first, keeps)) = parts.first() else {
                self.notes.add(
                    line,
                    match (&**prefix, spelling) {
                        ("", "") => {
                            "keys that match no prefix reached no server, and are now kept in \
                         the pool that listens"
                                .into()
                        }
                        _ => format!(
                            "keys that start with {:?} reached no server, and are now kept like \
                         those that match no route",
                            clip(&whole)
                        ),
                    },
                );
                continue;
            };
            if parts.iter().any(|(_, other)| other != keeps) {
                self.notes.add(
                    line,
                    format_args!(
                        "the pools that {spelling} reaches differ in keep_routing_prefix, and \
                     the first one's applies to all"
                    ),
                );
            }
            let mut seen = BTreeSet::new();
            let pools = parts
                .iter()
                .flat_map(|(part, _)| &part.pools)
                .copied()
                .filter(|&pool| seen.insert(pool));
            let strip = if *keeps { 0 } else { spelling.len() };
            self.by_prefix
                .insert(whole, Route { pools: pools.collect(), read_from: first.read_from, strip });
        }
        Ok(())
    }

    fn route(&mut self, mut handle: &Rc<Handle>, prefix: &Rc<str>) -> Result<(Route, bool)> {
        self.budget.spend(1 + prefix.len() / 8, &handle.line)?;
        if let Kind::ByPrefix(_) = handle.kind {
            let Some(chosen) = handle.select("", prefix) else { return Ok(Default::default()) };
            handle = chosen;
        }
        let key =
            (Rc::as_ptr(handle), if handle.has_prefixes { prefix.clone() } else { "".into() });
        if let Some(known) = self.known.get(&key) {
            self.budget.spend(known.0.pools.len(), &handle.line)?;
            return Ok(known.clone());
        }
        let walk = Walk { prefix, apart: &self.apart, budget: self.budget, notes: self.notes };
        let target = purpose::target(handle, walk)?;
        let pools =
            target.writes.iter().map(|pool| self.roster.add(pool, &[])).collect::<Result<_>>()?;
        let read_from =
            target.read_from.as_ref().map(|pool| self.roster.add(pool, &[])).transpose()?;
        let servers =
            target.writes.iter().chain(&target.read_from).flat_map(|pool| &pool.layout.servers);
        let mut keeping = servers.map(|server| server.keeps_routing_prefix);
        let keeps = keeping.next().unwrap_or(false);
        if keeping.any(|other| other != keeps) {
            self.notes.add(
                &handle.line,
                "this route's pools differ in keep_routing_prefix, and the first one's \
                 applies to all",
            );
        }
        Ok(self.known.entry(key).or_insert((Route { pools, read_from, strip: 0 }, keeps)).clone())
    }
}
