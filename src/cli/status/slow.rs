//! `mcring status --slow`: the latest requests that were slow, failed or were refused.

use std::io::{self, Write};

use super::figures::{latency, text};
use crate::{
    admin::{
        slow::{Request, Requests, Slow},
        status::printable,
    },
    cli::table::{self, line},
};

const HEADING: [&str; 7] = ["time", "client", "command", "key", "server", "took", "cause"];
const KEY_COLUMN: usize = 3;

pub fn describe(
    out: &mut impl Write,
    Slow { slow_request_seconds, pools }: &Slow,
) -> io::Result<()> {
    let slow = format!("took {} ms or more", slow_request_seconds * 1e3);
    for (index, Requests { name, shows_keys, requests }) in pools.iter().enumerate() {
        if index > 0 {
            writeln!(out)?;
        }
        if requests.is_empty() {
            line(out, &format!("pool {name}: no request failed or {slow}"))?;
            continue;
        }
        line(
            out,
            &format!("pool {name}: the latest requests that failed or {slow}, newest first"),
        )?;
        let rows = [HEADING.map(String::from).into()].into_iter().chain(requests.iter().map(row));
        let mut rows: Vec<Vec<_>> = rows.collect();
        if !shows_keys {
            rows.iter_mut().for_each(|row| drop(row.remove(KEY_COLUMN)));
        }
        table::write(out, HEADING.len(), &rows)?;
        if !shows_keys {
            writeln!(out, "  To see their keys, set hot_keys = true under [admin].")?;
        }
    }
    Ok(())
}

fn row(request: &Request) -> Vec<String> {
    let Request { time, client, command, key, server, seconds, cause, detail, more } = request;
    let detail = detail.as_ref().map_or(String::new(), |detail| format!(": {detail}"));
    let more = if *more > 0 { format!(" (and {more} more)") } else { String::new() };
    vec![
        printable(time),
        printable(client),
        text(command.as_ref()),
        text(key.as_ref()),
        text(server.as_ref()),
        latency(*seconds),
        printable(&format!("{cause}{detail}{more}")),
    ]
}
