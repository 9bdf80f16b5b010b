//! Flattens routing prefixes and key prefixes into the one list of routes that the listener has.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    rc::Rc,
};

use super::{layout::KeepSeparate, named_pools::NamedPools, target, walk::Walk};
use crate::{
    config::{
        error::{Result, clip},
        import::mcrouter::{
            budget::Budget,
            handles::{Alias, Handle, Kind, spellings},
            notes::Notes,
        },
    },
    protocol::MAX_KEY,
};

/// Pools are given by their index in [`NamedPools::entries`].
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Route {
    /// The first answers.
    pub pools: Vec<usize>,
    pub read_from: Option<usize>,
    /// How many bytes of the prefix are not stored.
    pub strip: usize,
}

/// What one handle does with the keys of one prefix.
#[derive(Clone, Default)]
struct Translated {
    route: Route,
    /// Its servers store keys with their routing prefix.
    keeps_routing_prefix: bool,
}

pub(crate) struct Routes<'a> {
    pub pools: NamedPools<'a>,
    pub by_prefix: BTreeMap<String, Route>,
    /// What has been translated so far, by handle and key prefix.
    known: HashMap<(*const Handle, Rc<str>), Translated>,
    keep_separate: KeepSeparate,
    budget: &'a Budget,
    notes: &'a Notes,
}

impl<'a> Routes<'a> {
    pub fn new(keep_separate: KeepSeparate, budget: &'a Budget, notes: &'a Notes) -> Self {
        Self {
            pools: NamedPools::new(budget, notes),
            by_prefix: BTreeMap::new(),
            known: HashMap::new(),
            keep_separate,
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
        let walk = Walk {
            prefix: "",
            keep_separate: &KeepSeparate::All,
            budget,
            notes: &Notes::default(),
        };
        let (mut plain, mut near, mut seen) = (Vec::new(), None, BTreeSet::new());
        for alias in aliases.iter().filter(|alias| seen.insert(Rc::as_ptr(&alias.route))) {
            let target = target::of_route(&alias.route, walk)?;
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
            parts.retain(|part| !part.route.pools.is_empty());
            // A broadcast is answered by the default route, or else by one that reads where it writes.
            parts.sort_by_key(|part| part.route.read_from.is_some());
            let Some(first) = parts.first() else {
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
            if parts.iter().any(|part| part.keeps_routing_prefix != first.keeps_routing_prefix) {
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
                .flat_map(|part| &part.route.pools)
                .copied()
                .filter(|&pool| seen.insert(pool));
            let strip = if first.keeps_routing_prefix { 0 } else { spelling.len() };
            self.by_prefix.insert(
                whole,
                Route { pools: pools.collect(), read_from: first.route.read_from, strip },
            );
        }
        Ok(())
    }

    fn route(&mut self, mut handle: &Rc<Handle>, prefix: &Rc<str>) -> Result<Translated> {
        self.budget.spend(1 + prefix.len() / 8, &handle.line)?;
        if let Kind::ByPrefix(_) = handle.kind {
            let Some(chosen) = handle.select("", prefix) else { return Ok(Default::default()) };
            handle = chosen;
        }
        let key =
            (Rc::as_ptr(handle), if handle.has_prefixes { prefix.clone() } else { "".into() });
        if let Some(known) = self.known.get(&key) {
            self.budget.spend(known.route.pools.len(), &handle.line)?;
            return Ok(known.clone());
        }
        let walk = Walk {
            prefix,
            keep_separate: &self.keep_separate,
            budget: self.budget,
            notes: self.notes,
        };
        let target = target::of_route(handle, walk)?;
        let pools =
            target.writes.iter().map(|pool| self.pools.add(pool, &[])).collect::<Result<_>>()?;
        let read_from =
            target.read_from.as_ref().map(|pool| self.pools.add(pool, &[])).transpose()?;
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
        let route = Route { pools, read_from, strip: 0 };
        Ok(self
            .known
            .entry(key)
            .or_insert(Translated { route, keeps_routing_prefix: keeps })
            .clone())
    }
}
