//! `mcring status --clients`: the hosts that load each listener most.

use std::io::{self, Write};

use super::figures::{rate, size, text};
use crate::{
    admin::clients::{Client, Clients, Listener},
    cli::table::{self, line},
};

const HEADING: [&str; 8] = [
    "client",
    "busiest connection",
    "connections",
    "new/s",
    "requests/s",
    "received/s",
    "sent/s",
    "buffered",
];

pub fn describe(out: &mut impl Write, Clients { pools }: &Clients) -> io::Result<()> {
    for (index, Listener { name, connections, clients }) in pools.iter().enumerate() {
        if index > 0 {
            writeln!(out)?;
        }
        let noun = if *connections == 1 { "connection" } else { "connections" };
        if clients.is_empty() {
            line(
                out,
                &format!("pool {name}: {connections} {noun}, and no client in the last 10 s"),
            )?;
            continue;
        }
        line(
            out,
            &format!("pool {name}: {connections} {noun}; the busiest clients of the last 10 s"),
        )?;
        let rows = [HEADING.map(String::from).into()].into_iter().chain(clients.iter().map(row));
        table::write(out, 2, &rows.collect::<Vec<_>>())?;
    }
    Ok(())
}

fn row(client: &Client) -> Vec<String> {
    vec![
        text(Some(&client.address)),
        text(client.busiest_connection.as_ref()),
        client.connections.to_string(),
        rate(client.new_connections_per_second),
        rate(client.requests_per_second),
        size(client.received_bytes_per_second),
        size(client.sent_bytes_per_second),
        size(client.buffer_bytes as f64),
    ]
}
