//! A plan for people to read.

use std::io::{self, Write};

use super::comparison::{self, Flow, Outcome, PoolPlan, Range};
use crate::{
    admin::status::printable,
    cli::table,
    config::{Change, Percent, ServerChange, ServerConfig},
};

/// A change of scheme moves keys between every pair of servers, which is too many to read.
const MOVES_SHOWN: usize = 20;

pub(super) fn write(out: &mut impl Write, pools: &[PoolPlan<'_>], ranges: bool) -> io::Result<()> {
    for (index, pool) in pools.iter().enumerate() {
        if index > 0 {
            writeln!(out)?;
        }
        writeln!(out, "pool {}: {}", pool.name, pool.outcome.summary())?;
        pool.rerouted.iter().try_for_each(|rerouted| writeln!(out, "  {rerouted}"))?;
        let Outcome::Compared(old, new, change) = &pool.outcome else { continue };
        if old.scheme != new.scheme {
            writeln!(out, "  placement changes from {} to {}", old.scheme, new.scheme)?;
        }
        let needless = change.moved_between_untouched();
        if needless > 0.0 {
            let (share, scheme) = (Percent(needless), new.scheme.kind.name());
            writeln!(
                out,
                "  {share} of keys move between servers that the edit does not touch, as {scheme} does"
            )?;
        }
        servers(out, change, old.has_zones() || new.has_zones())?;
        moves(out, change)?;
        if ranges && change.has_ranges() && !change.moves.is_empty() {
            writeln!(out, "\nfirst hash\tlast hash\tfrom\tto")?;
            for Range { first, last, from, to } in comparison::ranges(change) {
                writeln!(out, "{first}\t{last}\t{from}\t{to}")?;
            }
        }
    }
    Ok(())
}

fn servers(out: &mut impl Write, change: &Change<'_>, has_zones: bool) -> io::Result<()> {
    let shares = |server: &ServerChange<'_>, before, after| {
        [(server.old, before), (server.new, after)]
            .map(|(side, share)| side.map_or("-".into(), |_| Percent(share).to_string()))
    };
    let row = |(index, server): (usize, &ServerChange<'_>)| {
        let mut row = vec![server.title.clone()];
        row.extend(server.config().filter(|_| has_zones).map(zone));
        row.push(edit(server));
        row.extend(shares(server, server.before, server.after));
        if let Some(copies) = &change.copies {
            row.extend(shares(server, copies.held_before[index], copies.held_after[index]));
        }
        row
    };
    let mut heading = vec!["server"];
    heading.extend(has_zones.then_some("zone"));
    heading.extend(["edit", "before", "after"]);
    heading.extend(change.copies.iter().flat_map(|_| ["copies before", "copies after"]));
    let mut rows = vec![heading.into_iter().map(String::from).collect()];
    rows.extend(change.servers.iter().enumerate().map(row));
    writeln!(out)?;
    table::write(out, 2 + usize::from(has_zones), &rows)
}

fn zone(server: &ServerConfig) -> String {
    printable(server.zone.as_deref().unwrap_or("-"))
}

fn edit(server: &ServerChange<'_>) -> String {
    match (server.old, server.new) {
        (None, _) => "added".into(),
        (_, None) => "removed".into(),
        (Some(old), Some(new)) => {
            let renamed = (old.label != new.label).then(|| format!("was {}", old.label));
            let reweighted = (old.weight != new.weight)
                .then(|| format!("weight {} to {}", old.weight, new.weight));
            let rezoned = server.changes_zone().then(|| match old.zone {
                Some(_) => format!("was in zone {}", zone(old)),
                None => "had no zone".into(),
            });
            let shifted = server.shift().map(|(from, to)| format!("position {from} to {to}"));
            let edits = [renamed, shifted, reweighted, rezoned];
            edits.into_iter().flatten().collect::<Vec<_>>().join(", ")
        }
    }
}

fn moves(out: &mut impl Write, change: &Change<'_>) -> io::Result<()> {
    if change.moves.is_empty() {
        return Ok(());
    }
    let flows = comparison::flows(change);
    let (shown, rest) = flows.split_at(flows.len().min(MOVES_SHOWN));
    let row = |flow: &Flow| {
        let [from, to] = flow.ends.map(|end| comparison::title(change, end).to_owned());
        vec![from, to, Percent(flow.share).to_string()]
    };
    let mut rows = vec![["from", "to", "keys"].map(String::from).to_vec()];
    rows.extend(shown.iter().map(row));
    writeln!(out)?;
    table::write(out, 2, &rows)?;
    if !rest.is_empty() {
        let share = Percent(rest.iter().map(|flow| flow.share).sum());
        writeln!(out, "  and {share} in {} smaller moves, which --json lists", rest.len())?;
    }
    Ok(())
}
