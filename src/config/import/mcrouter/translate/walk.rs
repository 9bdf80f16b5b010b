//! Follows one command through a tree of handles, to the copies of the keys that it can reach.

use std::{collections::HashSet, rc::Rc};

use super::layout::{Copies, KeepSeparate, Layout};
use crate::config::{
    error::Result,
    import::mcrouter::{
        budget::Budget,
        handles::{Handle, Hashing, Kind, Server},
        json::Line,
        notes::Notes,
    },
};

/// Servers that hold one copy of the keys between them: a single server, or a sharded list.
#[derive(Clone)]
pub(super) struct Branch {
    pub layout: Layout,
    pub fallbacks: Vec<Fallback>,
    /// The handle that caps the life of its items, and the cap in seconds.
    pub lifetime: Option<(Line, i64)>,
    /// The handle that a share of its keys is copied to.
    pub shadow: Option<(Rc<Handle>, f64)>,
}

/// A failover handle, whose children from `next` on take the requests that fail.
#[derive(Clone)]
pub(super) struct Fallback {
    pub handle: Rc<Handle>,
    pub next: usize,
    pub cap: Option<i64>,
}

/// A walk through handles on behalf of the keys that start with `prefix`, and with no longer prefix that a handle
/// knows.
#[derive(Clone, Copy)]
pub(super) struct Walk<'a> {
    pub prefix: &'a str,
    pub keep_separate: &'a KeepSeparate,
    pub budget: &'a Budget,
    pub notes: &'a Notes,
}

impl Walk<'_> {
    /// A read gives every branch that it may try, the fullest first. A write gives those that it normally reaches.
    pub fn branches(&self, handle: &Rc<Handle>, command: &str) -> Result<Vec<Branch>> {
        let is_read = matches!(command, "get" | "gets");
        let children = &handle.children[..];
        let branches = match &handle.kind {
            Kind::Server(server) => vec![Branch::of(server)],
            Kind::ByCommand(_) | Kind::ByPrefix(_) => {
                self.budget.spend(self.prefix.len() / 16, &handle.line)?;
                self.each(handle.select(command, self.prefix), command)?
            }
            Kind::Shard(hashing) => self.sharded(handle, hashing.as_ref(), command)?,
            Kind::Any if command == "set" && children.len() > 1 => {
                self.notes.add(
                    &handle.line,
                    "mcrouter wrote each value to only one of these children, and mcring \
                     writes to all; flush them if they may hold different values for a key",
                );
                self.each(children, command)?
            }
            Kind::All | Kind::Any => self.each(children, command)?,
            Kind::WarmUp => self.each(children.iter().skip((!is_read).into()), command)?,
            Kind::Failover(cap) => self.failover(handle, *cap, command, is_read)?,
            Kind::Lifetime(seconds) => {
                let mut branches = self.each(children, command)?;
                branches
                    .iter_mut()
                    .for_each(|branch| branch.lifetime = Some((handle.line.clone(), *seconds)));
                branches
            }
            Kind::Shadow(share) => {
                let mut branches = self.each(children.first(), command)?;
                for (branch, target) in branches.iter_mut().zip(children.last()) {
                    branch.shadow = Some((target.clone(), *share));
                }
                branches
            }
        };
        let size = |branch: &Branch| branch.layout.servers.len() + branch.fallbacks.len();
        self.budget.spend(branches.iter().map(size).sum::<usize>().max(1), &handle.line)?;
        Ok(branches)
    }

    pub fn each<'h>(
        &self,
        handles: impl IntoIterator<Item = &'h Rc<Handle>>,
        command: &str,
    ) -> Result<Vec<Branch>> {
        let mut branches = Vec::new();
        for handle in handles {
            branches.extend(self.branches(handle, command)?);
        }
        Ok(branches)
    }

    fn failover(
        &self,
        handle: &Rc<Handle>,
        cap: Option<i64>,
        command: &str,
        is_read: bool,
    ) -> Result<Vec<Branch>> {
        for (next, child) in (1..).zip(&handle.children) {
            let (mut branches, rest) = (self.branches(child, command)?, &handle.children[next..]);
            if branches.is_empty() {
                continue;
            }
            for branch in branches.iter_mut().filter(|_| !rest.is_empty()) {
                branch.fallbacks.push(Fallback { handle: handle.clone(), next, cap });
            }
            branches.extend(self.each(rest.iter().filter(|_| is_read), command)?);
            return Ok(branches);
        }
        Ok(Vec::new())
    }

    /// If each child is a group of servers that hold the same keys, the first servers of the groups are one sharded
    /// copy, the second servers another, and so on.
    fn sharded(
        &self,
        handle: &Handle,
        hashing: Option<&Hashing>,
        command: &str,
    ) -> Result<Vec<Branch>> {
        let groups = handle.children.iter().map(|child| self.branches(child, command));
        let mut groups = groups.collect::<Result<Vec<_>>>()?;
        if let [group] = &mut groups[..] {
            if let Kind::Server(server) = &handle.children[0].kind
                && server.is_discovered()
            {
                group.iter_mut().for_each(|branch| branch.layout.copies = Copies::Count(1));
            }
            return Ok(std::mem::take(group));
        }
        let depth = groups.iter().map(Vec::len).min().unwrap_or(0);
        if depth > 0 && groups.iter().flatten().all(|branch| branch.layout.is_whole()) {
            let copy = |index: usize| {
                self.column(hashing, groups.iter().map(|group| &group[index]).collect())
            };
            return (0..depth).map(copy).collect();
        }
        let parts: Vec<_> = groups.iter().filter_map(|group| group.first()).collect();
        if parts.is_empty() {
            return Ok(Vec::new());
        }
        self.notes.add(
            &handle.line,
            "mcring hashes a key once, over servers alone, so these children become one \
             ring and the cache starts mostly cold; flush the servers when you switch",
        );
        Ok(vec![self.column(None, parts)?])
    }

    fn column(&self, hashing: Option<&Hashing>, parts: Vec<&Branch>) -> Result<Branch> {
        let mut servers: Vec<_> =
            parts.iter().flat_map(|part| &part.layout.servers).cloned().collect();
        if let Some(odd) =
            servers.iter().find(|server| server.is_discovered() || server.tls != servers[0].tls)
        {
            return Err(odd.line.error(match odd.is_discovered() {
                true => {
                    "a pool that is found by DNS can have no other servers; list this name alone"
                }
                false => {
                    "a pool uses TLS for all its servers or for none, and this one differs \
                     from the first"
                }
            }));
        }
        let mut hashing = hashing.cloned();
        self.remove_repeats(&mut servers, hashing.as_mut().map(|hashing| &mut hashing.weights));
        let shadows = || parts.iter().filter_map(|part| part.shadow.as_ref());
        let share = shadows().map(|(_, share)| share).sum::<f64>() / parts.len() as f64;
        Ok(Branch {
            layout: Layout {
                hashing: hashing.filter(|_| servers.len() > 1),
                servers,
                copies: Copies::Count(1),
                joined: None,
            },
            fallbacks: parts.iter().flat_map(|part| &part.fallbacks).cloned().collect(),
            lifetime: parts.iter().find_map(|part| part.lifetime.clone()),
            shadow: shadows().next().map(|(target, _)| (target.clone(), share)),
        })
    }

    /// The last server takes the place of a repeated one, so that the others keep their positions and their keys.
    fn remove_repeats(&self, servers: &mut Vec<Rc<Server>>, weights: Option<&mut Vec<f64>>) {
        let mut weights = weights.filter(|weights| !weights.is_empty());
        let (mut seen, mut index) = (HashSet::new(), 0);
        while let Some(server) = servers.get(index) {
            if seen.insert(server.id) {
                index += 1;
                continue;
            }
            self.notes.add(
                &server.line,
                "the last server takes the position of this repeated one, so some keys move and \
                 will miss",
            );
            servers.swap_remove(index);
            if let Some(weights) = &mut weights {
                weights.swap_remove(index);
            }
        }
    }
}

impl Branch {
    fn of(server: &Rc<Server>) -> Self {
        // Outside a hash, a name from DNS stands for servers that are each sent every key.
        let copies = if server.is_discovered() { Copies::All } else { Copies::Count(1) };
        let layout = Layout { servers: vec![server.clone()], hashing: None, copies, joined: None };
        Self { layout, fallbacks: Vec::new(), lifetime: None, shadow: None }
    }
}
