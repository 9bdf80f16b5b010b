//! The pools of the converted file. One pool serves every use that it can, since pools that share a server are never
//! swept. Spares and mirrors never form a circle.

use std::collections::{HashMap, HashSet};

use super::layout::{Layout, OnEject, Pool, plain, sources};
use crate::config::{
    error::{Result, clip},
    file::MAX_POOLS,
    import::mcrouter::{budget::Budget, handles::Server, notes::Notes},
    settings::check_name,
};

pub(crate) struct NamedPool {
    pub name: String,
    pub layout: Layout,
    pub rehashes: bool,
    /// The index of its spare, and the longest life of an item there, in seconds.
    pub spare: Option<(usize, Option<i64>)>,
    /// The index of its mirror, and the share of the keys that is mirrored.
    pub mirror: Option<(usize, f64)>,
}

pub(crate) struct NamedPools<'a> {
    /// The first has the listener and the routes, which lead to all the others.
    pub entries: Vec<NamedPool>,
    budget: &'a Budget,
    notes: &'a Notes,
}

impl<'a> NamedPools<'a> {
    pub fn new(budget: &'a Budget, notes: &'a Notes) -> Self {
        Self { entries: Vec::new(), budget, notes }
    }

    /// The index of the pool that does what `pool` asks. `users` are those that are to name it as a spare or mirror.
    pub(super) fn add(&mut self, pool: &Pool, users: &[usize]) -> Result<usize> {
        let line = &pool.layout.first().line;
        let candidates = self
            .entries
            .iter()
            .filter(|entry| entry.layout.servers.len() == pool.layout.servers.len());
        self.budget.spend(candidates.count() * pool.layout.servers.len().div_ceil(8), line)?;
        let is_usable = |&index: &usize| {
            self.suits(&self.entries[index], pool)
                && (users.is_empty() || index != 0 && !self.reaches(index, users))
        };
        let index = (0..self.entries.len()).find(is_usable).unwrap_or(self.entries.len());
        if index == MAX_POOLS {
            return Err(line
                .error(format_args!("the routes need more than the limit of {MAX_POOLS} pools")));
        }
        let users = [users, &[index]].concat();
        if index == self.entries.len() {
            let name = self.name(&pool.layout);
            self.entries.push(NamedPool {
                name,
                layout: pool.layout.clone(),
                rehashes: false,
                spare: None,
                mirror: None,
            });
            if let Some((mirror, share)) = &pool.mirror {
                self.entries[index].mirror = Some((self.add(mirror, &users)?, *share));
            }
        }
        self.entries[index].rehashes |= !matches!(pool.on_eject, OnEject::Fail);
        if let (None, Some((spare, cap))) = (self.entries[index].spare, pool.spare()) {
            self.entries[index].spare = Some((self.add(spare, &users)?, cap));
        }
        Ok(index)
    }

    /// Names the servers that no pool has, and those that several have.
    pub fn review<'s>(&self, servers: impl Iterator<Item = &'s Server>) {
        let mut users = HashMap::new();
        for entry in &self.entries {
            let earlier = entry.layout.ids().filter_map(|id| users.insert(id, &entry.name));
            for other in earlier.collect::<HashSet<_>>() {
                self.notes.add(
                    &entry.layout.first().line,
                    format_args!(
                        "pools {other:?} and {:?} have a server in common, so neither is \
                         ever swept or flushed",
                        entry.name
                    ),
                );
            }
        }
        let mut named = HashSet::new();
        for server in
            servers.filter(|server| !users.contains_key(&server.id) && named.insert(server.id))
        {
            let (endpoint, pool) = (&server.endpoint, clip(&server.pool));
            self.notes
                .add(&server.line, format_args!("server {endpoint} of pool {pool:?} is left out"));
        }
    }

    /// The servers of the joined copies that have a server in common with another pool.
    pub fn contested(&self) -> HashSet<usize> {
        let layouts = || self.entries.iter().map(|entry| &entry.layout);
        let mut seen = HashSet::new();
        let shared = layouts().flat_map(Layout::ids).filter(|&id| !seen.insert(id)).collect();
        let contested = layouts().filter(|layout| layout.joined.is_some() && layout.meets(&shared));
        contested.flat_map(Layout::ids).collect()
    }

    /// Whether `entry` can serve as `pool`. They need not both have a spare, since a route loses nothing by gaining
    /// one.
    fn suits(&self, entry: &NamedPool, pool: &Pool) -> bool {
        let layout = |index: usize| &self.entries[index].layout;
        let has_its_spare = |((index, own), (spare, cap)): (_, (&Pool, _))| {
            *layout(index) == spare.layout && own == cap
        };
        entry.layout == pool.layout
            && entry.spare.zip(pool.spare()).is_none_or(has_its_spare)
            && entry.mirror.map(|(index, share)| (layout(index), share))
                == pool.mirror.as_ref().map(|(mirror, share)| (&mirror.layout, *share))
    }

    fn reaches(&self, start: usize, ends: &[usize]) -> bool {
        let (mut pending, mut seen) = (vec![start], HashSet::from([start]));
        while let Some(NamedPool { spare, mirror, .. }) =
            pending.pop().map(|index| &self.entries[index])
        {
            let links =
                spare.map(|(index, _)| index).into_iter().chain(mirror.map(|(index, _)| index));
            pending.extend(links.filter(|&index| seen.insert(index)));
        }
        ends.iter().any(|end| seen.contains(end))
    }

    fn name(&self, layout: &Layout) -> String {
        // Joined copies keep the name of the first, so that a reload can go from one conversion to the other.
        let words: Vec<_> = sources(layout.owners()).into_iter().take(3).map(plain).collect();
        let stem = words.join("-");
        let stem = check_name(clip(&stem)).unwrap_or("pool");
        let mut names =
            std::iter::once(stem.to_owned()).chain((2..).map(|number| format!("{stem}-{number}")));
        let name = names
            .find(|name| self.entries.iter().all(|entry| entry.name != *name))
            .unwrap_or_default();
        for source in sources(&layout.servers).into_iter().filter(|&source| source != name) {
            let line = &layout.first().line;
            self.notes.add(
                line,
                format_args!("servers of pool {:?} are in a pool called {name:?}", clip(source)),
            );
        }
        name
    }
}
