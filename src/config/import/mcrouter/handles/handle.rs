//! A route handle, reduced to the few kinds that differ in where keys are kept.
//!
//! Named handles are shared, so each handle knows its size and height as a tree, and none is made that is too large
//! to walk.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use super::{hashing::Hashing, server::Server};
use crate::config::{error::Result, import::mcrouter::json::Line};

pub(super) const MAX_HEIGHT: usize = 64;
const MAX_SIZE: usize = 200_000;

pub(crate) struct Handle {
    pub line: Line,
    pub kind: Kind,
    pub children: Vec<Rc<Handle>>,
    /// Whether it, or any handle below it, chooses by the key's prefix.
    pub has_prefixes: bool,
    pub size: usize,
    height: usize,
}

/// The index of the child for each word. The empty word has the child for everything else.
pub(super) type Policies = BTreeMap<Rc<str>, usize>;

pub(crate) enum Kind {
    Server(Rc<Server>),
    /// Chooses a child by the key.
    Shard(Option<Hashing>),
    /// Sends to every child. With none, it stands for the handles that reach no server.
    All,
    /// Sends to one child, whatever the key.
    Any,
    /// Sends to the first child that works. Items in the others live for at most so many seconds.
    Failover(Option<i64>),
    /// Writes to the second child, and reads from the first what that one lacks.
    WarmUp,
    ByCommand(Policies),
    ByPrefix(Policies),
    /// Gives the items in its child a lifetime of at most so many seconds.
    Lifetime(i64),
    /// Sends to the first child, and copies this share of the keys to the second.
    Shadow(f64),
}

impl Handle {
    pub fn new(line: &Line, kind: Kind, children: Vec<Rc<Self>>) -> Result<Rc<Self>> {
        let size = children.iter().fold(1, |size: usize, child| size.saturating_add(child.size));
        let height = children.iter().map(|child| child.height + 1).max().unwrap_or(0);
        if size > MAX_SIZE || height > MAX_HEIGHT {
            return Err(line.error(format_args!(
                "this route expands to more than {MAX_SIZE} handles or {MAX_HEIGHT} \
                     levels, which is too many to import"
            )));
        }
        let has_prefixes =
            matches!(kind, Kind::ByPrefix(_)) || children.iter().any(|child| child.has_prefixes);
        Ok(Rc::new(Self { line: line.clone(), kind, children, has_prefixes, size, height }))
    }

    /// The child that a selector chooses for `command`, and for the keys that start with `prefix` and no longer one.
    pub fn select(&self, command: &str, prefix: &str) -> Option<&Rc<Self>> {
        let index = match &self.kind {
            Kind::ByCommand(policies) => policies.get(command).or(policies.get("")),
            Kind::ByPrefix(policies) => {
                (0..=prefix.len()).rev().find_map(|end| policies.get(prefix.get(..end)?))
            }
            _ => None,
        };
        self.children.get(*index?)
    }

    /// The commands that have a policy here or below, and the empty one.
    pub fn commands(&self) -> BTreeSet<Rc<str>> {
        self.words(|kind| if let Kind::ByCommand(policies) = kind { Some(policies) } else { None })
    }

    /// The key prefixes that have a policy here or below, and the empty one.
    pub fn prefixes(&self) -> BTreeSet<Rc<str>> {
        self.words(|kind| if let Kind::ByPrefix(policies) = kind { Some(policies) } else { None })
    }

    fn words(&self, policies: fn(&Kind) -> Option<&Policies>) -> BTreeSet<Rc<str>> {
        let (mut words, mut pending) = (BTreeSet::from(["".into()]), vec![self]);
        while let Some(handle) = pending.pop() {
            words.extend(policies(&handle.kind).into_iter().flat_map(Policies::keys).cloned());
            pending.extend(handle.children.iter().map(|child| &**child));
        }
        words
    }
}
