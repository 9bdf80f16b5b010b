//! Joins sharded copies on servers of their own into one pool with replicas.
//!
//! One placement can find the keys of only one of them. So the copy that was read first gives the pool its owners, and
//! the others are refilled. Each copy is a zone, so each still holds every key once.

use std::{collections::HashSet, rc::Rc};

use super::{
    layout::{Copies, Joined, KeepSeparate, Layout, plain, sources},
    walk::{Branch, Walk},
};
use crate::{
    config::{
        import::mcrouter::{
            handles::{CH3, Hashing, Server},
            json::Line,
        },
        settings::check_name,
    },
    placement::MAX_SERVERS,
};

/// Joins to the first of `groups` as many of the others as can be joined, and returns it with those that are left.
/// All of them get the writes of the route at `line`, and the first is read first. `read` has the servers that reads go
/// to.
pub(super) fn join(
    groups: Vec<Branch>,
    read: &HashSet<usize>,
    line: &Line,
    walk: Walk<'_>,
) -> Vec<Branch> {
    let mut groups = groups.into_iter();
    let Some(mut first) = groups.next() else { return Vec::new() };
    let (mut others, mut separate) = (Vec::new(), Vec::new());
    let mut size = first.layout.servers.len();
    for other in groups {
        if !other.layout.meets(read) {
            separate.push(other);
        } else if let Some(cause) = obstacle(&first.layout, &other.layout, size, walk.keep_separate)
        {
            let name = other.layout.describe();
            walk.notes.add(line, format_args!("{name} stays a pool of its own, because {cause}"));
            separate.push(other);
        } else {
            size += other.layout.servers.len();
            first.fallbacks.extend(other.fallbacks);
            first.lifetime = first.lifetime.or(other.lifetime);
            if let (Some((own, _)), Some((shadow, _))) = (&first.shadow, &other.shadow)
                && !Rc::ptr_eq(own, shadow)
            {
                walk.notes.add(&shadow.line, "this shadow is dropped: a pool has only one mirror");
            }
            first.shadow = first.shadow.or(other.shadow);
            others.push(other.layout);
        }
    }
    if !others.is_empty() {
        let layout = joined(&first.layout, &others);
        explain(&first.layout, &others, &layout, |note| walk.notes.add(line, note));
        first.layout = layout;
    }
    separate.insert(0, first);
    separate
}

/// Why `other` cannot join `first`, which has grown to `size` servers.
fn obstacle(
    first: &Layout,
    other: &Layout,
    size: usize,
    keep_separate: &KeepSeparate,
) -> Option<&'static str> {
    let either = |test: &dyn Fn(&Layout) -> bool| test(first) || test(other);
    let is_retired =
        |layout: &Layout| (0..layout.servers.len()).all(|at| weight(layout, at) == 0.0);
    Some(match keep_separate {
        KeepSeparate::All => "--keep-pools is given",
        KeepSeparate::With(ids) if either(&|layout| layout.meets(ids)) => {
            "the file also uses these servers in another way"
        }
        _ if first.first().tls != other.first().tls => "only one of the copies uses TLS",
        _ if first.is_local() != other.is_local() => "each host has one of the copies for itself",
        _ if either(&|layout| layout.first().is_discovered()) => {
            "one of the copies is found by DNS"
        }
        _ if either(&|layout| matches!(layout.copies, Copies::Count(2..))) => {
            "other copies share their servers"
        }
        _ if either(&is_retired) => "every server of one copy has weight 0",
        _ if size + other.servers.len() > MAX_SERVERS => "one pool would have too many servers",
        _ => return None,
    })
}

fn joined(first: &Layout, others: &[Layout]) -> Layout {
    // Where every server has every key, any function finds them. Otherwise mcrouter's had no equivalent.
    let any = || Hashing { placement: CH3, salt: String::new(), weights: Vec::new() };
    let mut hashing = first.hashing.clone().or_else(|| first.is_whole().then(any));
    let (mut copies, mut weights) = (Vec::<Vec<_>>::new(), Vec::new());
    for (number, layout) in [first].into_iter().chain(others).enumerate() {
        // Only an owner needs to keep the position of a server that is retired.
        let kept = (0..layout.servers.len()).filter(|&at| number == 0 || weight(layout, at) > 0.0);
        weights.extend(kept.clone().map(|at| weight(layout, at)));
        let servers = kept.map(|at| layout.servers[at].clone());
        match layout.copies {
            Copies::All => copies.extend(servers.map(|server| vec![server])),
            Copies::Count(_) => copies.push(servers.collect()),
        }
    }
    if let Some(hashing) = hashing.as_mut().filter(|hashing| hashing.placement == CH3)
        && weights.iter().any(|&weight| weight != 1.0)
    {
        hashing.weights = weights;
    }
    let zones = zone_names(&copies).into_iter().zip(&copies);
    let zones = zones.flat_map(|(zone, servers)| vec![zone; servers.len()]).collect();
    Layout {
        servers: copies.concat(),
        hashing,
        copies: Copies::Count(copies.len()),
        joined: Some(Joined { owners: first.servers.len(), zones }),
    }
}

fn weight(layout: &Layout, index: usize) -> f64 {
    layout.weight(index).unwrap_or(1.0)
}

/// After mcrouter's pools if each copy is one of those, and otherwise by number.
fn zone_names(copies: &[Vec<Rc<Server>>]) -> Vec<Rc<str>> {
    let mut taken = HashSet::new();
    let of_pool = |servers: &Vec<_>| {
        let [pool] = sources(servers)[..] else { return None };
        let name = Rc::<str>::from(check_name(&plain(pool)).ok()?);
        taken.insert(name.clone()).then_some(name)
    };
    let numbered = || (1..=copies.len()).map(|number| format!("copy-{number}").into()).collect();
    copies.iter().map(of_pool).collect::<Option<_>>().unwrap_or_else(numbered)
}

fn explain(first: &Layout, others: &[Layout], joined: &Layout, note: impl Fn(String)) {
    let name = first.describe();
    note(match joined.hashing {
        Some(_) => format!(
            "the sharded copies become one pool with replicas, in which {name} is the one copy \
             that stays warm, and is read first"
        ),
        None => format!(
            "{name} and its sharded copies become one ring with replicas, in which no copy stays warm"
        ),
    });
    for other in others {
        let name = other.describe();
        note(format!(
            "{name} now holds replicas, which are placed anew and refilled in the background; \
             flush its servers at the switch, or old values can come back"
        ));
        if other.weight(0).is_some() && joined.weight(0).is_none() {
            note(format!(
                "the weights of {name} are dropped: the first copy's placement takes none"
            ));
        }
    }
    note(
        "an mcrouter that keeps running beside mcring shares only the first copy, and both could \
         read old values from the other copies; for a gradual roll-out, import with --keep-pools"
            .into(),
    );
}
