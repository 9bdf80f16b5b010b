//! Works out what a route is for, from where it sends reads, writes and deletes.
//!
//! The keys are wherever `set` put them. Of those branches, the one that reads try first answers from now on.

use std::{collections::HashSet, rc::Rc};

use super::{
    copies,
    grouping::group,
    layout::{Copies, Layout, OnEject, Pool, Target},
    spares::on_eject,
    walk::{Branch, Walk},
};
use crate::config::{
    error::{Result, clip},
    import::mcrouter::handles::Handle,
};

pub(super) fn of_route(route: &Rc<Handle>, walk: Walk<'_>) -> Result<Target> {
    walk.budget.spend(route.size, &route.line)?;
    let mut reads = first_of(route, walk, ["get", "gets"])?;
    // The servers of one host lack what other hosts wrote, so they are the last choice.
    reads.sort_by_key(|branch| branch.layout.is_local());
    let mut reached = reads.clone();
    for command in route.commands() {
        reached.extend(walk.branches(route, &command)?);
    }
    let writes = lasting_writes(route, walk, &reached)?;
    let (read, written) = (ids(&reads), ids(&writes));
    let leader = reads.iter().find(|branch| branch.layout.meets(&written));

    let (mut groups, led) = (group(writes, &read), ids(leader));
    groups.sort_by_key(|group| !group.layout.meets(&led));
    if let (Some(first), Some(leader)) = (groups.first_mut(), leader) {
        first.shadow = first.shadow.take().or(leader.shadow.clone());
    }
    for group in &mut groups {
        walk.budget.spend(reached.len(), &route.line)?;
        adopt_hashing(&mut group.layout, &reached);
    }
    if leader.is_some() {
        groups = copies::join(groups, &read, &route.line, walk);
    }
    let mut target = Target::default();
    for group in groups {
        target.writes.push(pool(group, &written, walk)?);
    }
    if leader.is_none() {
        let first = group(reads.clone(), &read).into_iter().next();
        target.read_from = first.map(|first| pool(first, &written, walk)).transpose()?;
    }
    add_deleted(route, &mut target, &written, walk)?;

    // A file with a second copy, or a second place to read, is not meant to fail with one server.
    let has_second =
        target.writes.len() > 1 || leader.is_some_and(|leader| !leader.fallbacks.is_empty());
    if let Some(first) = target.writes.first_mut()
        && has_second
        && matches!(first.on_eject, OnEject::Fail)
    {
        first.on_eject = OnEject::Rehash;
    }
    explain(route, &target, &read, walk);
    note_unused(route, &target, &reached, walk);
    Ok(target)
}

/// The branches in which the route stores items. If it stores none, they are all that any command has `reached`.
fn lasting_writes(route: &Rc<Handle>, walk: Walk<'_>, reached: &[Branch]) -> Result<Vec<Branch>> {
    let mut writes = first_of(route, walk, ["set", "add", ""])?;
    if writes.is_empty() {
        writes = reached.to_vec();
    }
    // Short-lived copies beside a lasting one are a cache of the cache.
    if writes.iter().any(|branch| branch.lifetime.is_none()) {
        writes.retain(|branch| branch.lifetime.is_none());
    }
    Ok(writes)
}

/// Sends every write to the servers to which mcrouter sent only the deletes, so that whoever reads them finds no old
/// values there.
fn add_deleted(
    route: &Rc<Handle>,
    target: &mut Target,
    written: &HashSet<usize>,
    walk: Walk<'_>,
) -> Result<()> {
    let served = target.ids().chain(written.iter().copied()).collect();
    let mut deletes = walk.branches(route, "delete")?;
    deletes.retain(|branch| !branch.layout.meets(&served) && branch.lifetime.is_none());
    for group in group(deletes, &HashSet::new()) {
        let name = group.layout.describe();
        let note = format!("{name} got only the deletes, and now gets every write");
        walk.notes.add(&route.line, note);
        target.writes.push(pool(group, written, walk)?);
    }
    Ok(())
}

/// The branches of the first command that has any.
fn first_of<'a>(
    route: &Rc<Handle>,
    walk: Walk<'_>,
    commands: impl IntoIterator<Item = &'a str>,
) -> Result<Vec<Branch>> {
    let mut results = commands.into_iter().map(|command| walk.branches(route, command));
    results.find(|branches| !branches.as_ref().is_ok_and(Vec::is_empty)).unwrap_or(Ok(Vec::new()))
}

fn ids<'a>(branches: impl IntoIterator<Item = &'a Branch>) -> HashSet<usize> {
    branches.into_iter().flat_map(|branch| branch.layout.ids()).collect()
}

/// Where `set` went to every server and `incr` or `cas` to one, that one has the latest value, and must be the owner.
fn adopt_hashing(layout: &mut Layout, reached: &[Branch]) {
    let own: HashSet<_> = layout.ids().collect();
    let is_alike = |other: &&Layout| {
        other.hashing.as_ref().is_some_and(|hashing| hashing.weights.is_empty())
            && other.servers.len() == own.len()
            && other
                .servers
                .iter()
                .all(|server| own.contains(&server.id) && server.tls == layout.first().tls)
    };
    if layout.copies == Copies::All
        && let Some(other) = reached.iter().map(|branch| &branch.layout).find(is_alike)
    {
        *layout = Layout { copies: Copies::All, ..other.clone() };
    }
}

/// `written` has the servers that hold the route's keys anyway, and so cannot be its spare or its mirror.
fn pool(branch: Branch, written: &HashSet<usize>, walk: Walk<'_>) -> Result<Pool> {
    if let Some((line, _)) = &branch.lifetime {
        walk.notes
            .add(line, "ModifyExptimeRoute has no equivalent: items live as long as clients ask");
    }
    let taken = written.iter().copied().chain(branch.layout.ids()).collect();
    walk.budget.spend(written.len(), &branch.layout.first().line)?;
    let on_eject = on_eject(&branch, &taken, walk)?;
    let mut mirror = None;
    if let Some((handle, share)) = &branch.shadow {
        let mut pools = of_route(handle, walk)?.writes.into_iter();
        mirror = pools
            .next()
            .filter(|pool| !pool.layout.meets(&taken))
            .map(|pool| (Box::new(pool), *share));
        walk.notes.add(
            &handle.line,
            match (&mirror, pools.next()) {
                (None, _) => "this shadow is dropped: a mirror needs servers of its own",
                (Some(_), None) => {
                    "this shadow becomes a mirror, which takes as large a share of the keys but \
                 not the same ones"
                }
                (Some(_), Some(_)) => {
                    "this shadow becomes a mirror to its first pool alone, with as large a share \
                 of the keys"
                }
            },
        );
    }
    Ok(Pool { layout: branch.layout, on_eject, mirror })
}

fn explain(route: &Handle, target: &Target, read: &HashSet<usize>, walk: Walk<'_>) {
    let Some((first, rest)) = target.writes.split_first() else { return };
    let (name, note) = (first.layout.describe(), |text: String| walk.notes.add(&route.line, text));
    if let Some(other) = &target.read_from {
        note(format!(
            "{name} gets the writes and {} the reads, by read_from; a write now also deletes \
             its key there",
            other.layout.describe()
        ));
    }
    match first.layout.copies {
        Copies::Count(1) => {}
        _ if first.layout.joined.is_some() => {}
        Copies::All
            if first.layout.hashing.as_ref().is_none_or(|hashing| hashing.salt.is_empty()) =>
        {
            note(format!(
                "{name} keeps each key on every server as replicas: a write waits for \
                     each live copy, and a read that misses tries the next"
            ))
        }
        _ => note(format!(
            "{name} keeps its copies as replicas; only the first copy is sure to be \
                 warm, and the others fill as keys are written"
        )),
    }
    for other in rest.iter().map(|pool| &pool.layout) {
        note(match other.meets(read) && target.read_from.is_none() {
            true => format!(
                "{name} is the one copy that is kept warm and read; {} gets the writes in the \
                 background, but no reads after a miss or a failure. For those, see \
                 \"Two sharded copies\" in docs/migrating.md",
                other.describe()
            ),
            false => format!(
                "{} gets the writes in the background, and {name} alone answers them",
                other.describe()
            ),
        });
    }
}

fn note_unused(route: &Handle, target: &Target, reached: &[Branch], walk: Walk<'_>) {
    let mut seen: HashSet<_> = target.ids().collect();
    let servers = reached.iter().flat_map(|branch| &branch.layout.servers);
    for server in servers.filter(|server| seen.insert(server.id)) {
        let note = format!(
            "this route no longer uses servers of pool {:?}, so a key that only they have will miss",
            clip(&server.pool)
        );
        walk.notes.add(&route.line, note);
    }
}
