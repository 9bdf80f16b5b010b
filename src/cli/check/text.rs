//! A valid pool, for people to read.

use std::io::{self, Write};

use crate::{
    admin::status::printable,
    cli::table,
    config::{MirrorConfig, Percent, PoolConfig, Replicas, RouteConfig, ServerConfig},
    placement::copy_shares,
};

pub(super) fn describe(out: &mut impl Write, pool: &PoolConfig) -> io::Result<()> {
    let listener = pool.listen.as_ref().map_or("with no listener".into(), |it| format!("on {it}"));
    write!(out, "pool {} {listener}, placement {}", pool.name, pool.scheme)?;
    if pool.has_replicas_or_zones() {
        write!(out, ", replicas {}", pool.replicas)?;
        if let Some(zone) = &pool.zone {
            write!(out, ", this process in zone {}", printable(zone))?;
        }
    }
    writeln!(out)?;
    match &pool.discovery {
        None => servers(out, pool)?,
        Some(discovery) => {
            for source in &discovery.sources {
                let zone = source.zone.as_ref().map(|zone| format!(" in zone {}", printable(zone)));
                writeln!(out, "  servers{}: {}", zone.unwrap_or_default(), source.query)?;
            }
        }
    }
    links(out, pool)?;
    if pool.shared_servers {
        writeln!(
            out,
            "  The servers are shared, so they are never swept after an edit or flushed after an outage."
        )?;
    }
    writeln!(out)
}

fn links(out: &mut impl Write, pool: &PoolConfig) -> io::Result<()> {
    for RouteConfig { prefix, pools, read_from, strip } in &pool.routes {
        let names: Vec<_> = pools.iter().map(|link| link.pool.as_str()).collect();
        write!(out, "  route {prefix:?} to {}", printable(&names.join(", ")))?;
        if let Some(link) = read_from {
            write!(out, ", read from {}", printable(&link.pool))?;
        }
        if let Some(stripped) = prefix.get(..*strip).filter(|it| !it.is_empty()) {
            write!(out, ", without {stripped:?}")?;
        }
        writeln!(out)?;
    }
    if let Some(link) = &pool.spare {
        writeln!(out, "  spare: {}", printable(&link.pool))?;
    }
    if let Some(MirrorConfig { to, share }) = &pool.mirror {
        writeln!(out, "  mirror: {} of the keys, to {}", Percent(*share), printable(&to.pool))?;
    }
    Ok(())
}

fn servers(out: &mut impl Write, pool: &PoolConfig) -> io::Result<()> {
    let each =
        |cell: fn(&ServerConfig) -> String| pool.servers.iter().map(cell).collect::<Vec<_>>();
    let percents =
        |shares: Vec<f64>| shares.into_iter().map(|it| Percent(it).to_string()).collect();
    let mut columns = vec![("server", each(|server| server.label.clone()))];
    if pool.servers.iter().any(|server| server.named) {
        columns.push(("address", each(|server| server.address.to_string())));
    }
    if pool.has_zones() {
        columns.push(("zone", each(|server| printable(server.zone.as_deref().unwrap_or("-")))));
    }
    let (text_columns, placement, mut sample) = (columns.len(), pool.placement(), None);
    columns.push(("weight", each(|server| server.weight.to_string())));
    columns.push(("share", percents(placement.shares())));
    if pool.replicas != Replicas::Count(1) {
        let shares;
        (shares, sample) = copy_shares(&placement);
        columns.push(("with copies", percents(shares)));
    }
    let mut rows = vec![Vec::new(); 1 + pool.servers.len()];
    for (heading, cells) in columns {
        let column = [heading.to_owned()].into_iter().chain(cells);
        rows.iter_mut().zip(column).for_each(|(row, cell)| row.push(cell));
    }
    table::write(out, text_columns, &rows)?;
    match sample {
        Some(size) => writeln!(out, "  The shares with copies are from a sample of {size} keys."),
        None => Ok(()),
    }
}
