//! `mcring explain`: where a running proxy sends one key now, and why.

use std::{
    ffi::OsString,
    io::{self, Write},
    os::unix::ffi::OsStrExt,
};

use clap::Args;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use super::{Failure, admin::Target, table::line};
use crate::{
    admin::explain::{Explanation, Place, PoolPlaces, Purpose},
    protocol::MAX_KEY,
};

#[derive(Args)]
#[command(after_help = "Examples:
  mcring explain user:42
  mcring explain --admin 127.0.0.1:9211 --pool sessions --json session:9f2c")]
pub(super) struct Explain {
    #[command(flatten)]
    target: Target,
    /// The pool whose listener the client uses, if the proxy has several
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Print one line of JSON
    #[arg(long)]
    json: bool,
    /// The key, as the client sends it
    #[arg(value_name = "KEY")]
    key: OsString,
}

impl Explain {
    pub fn run(self) -> Result<(), Failure> {
        let key = self.key.as_bytes();
        if !(1..=MAX_KEY).contains(&key.len()) {
            let mistake =
                format!("a key is 1 to {MAX_KEY} bytes long, and memcached refuses any other");
            return Err(Failure::Usage(mistake));
        }
        let encoded = |text: &[u8]| percent_encode(text, NON_ALPHANUMERIC).to_string();
        let pool = self.pool.map(|pool| format!("&pool={}", encoded(pool.as_bytes())));
        let path = format!("/explain.json?key={}{}", encoded(key), pool.unwrap_or_default());
        let (fetched, mut out) = (self.target.find()?.fetch(&path)?, io::stdout().lock());
        match self.json {
            true => Ok(out.write_all(fetched.json().as_bytes())?),
            false => Ok(describe(&mut out, &fetched.report)?),
        }
    }
}

fn describe(out: &mut impl Write, explanation: &Explanation) -> io::Result<()> {
    let Explanation { key, listener, route, pools, notes } = explanation;
    match route {
        Some(prefix) => {
            line(out, &format!("key {key} takes the route {prefix:?} of pool {listener}"))
        }
        None => line(out, &format!("key {key} belongs to pool {listener}")),
    }?;
    notes.iter().try_for_each(|note| line(out, &format!("  {note}")))?;
    pools.iter().try_for_each(|pool| describe_pool(out, key, pool))
}

fn describe_pool(out: &mut impl Write, key: &str, pool: &PoolPlaces) -> io::Result<()> {
    let PoolPlaces { name, purpose, stored_as, read_from, write_to, .. } = pool;
    let does = match purpose {
        Purpose::Answers => "answers its reads and writes",
        Purpose::Writes => "answers its writes",
        Purpose::Reads => "answers its plain reads",
        Purpose::Follows => "gets a copy of its writes",
        Purpose::Mirrors => "is a mirror, and gets a copy of its requests",
        Purpose::Clears => "loses it at each write, since other routes would read it there",
    };
    let stored = if stored_as == key { String::new() } else { format!(", as {stored_as}") };
    writeln!(out)?;
    line(out, &format!("pool {name} {does}{stored}"))?;
    if matches!(purpose, Purpose::Answers | Purpose::Reads | Purpose::Mirrors) {
        let first = read_from.as_ref().map(|server| format!("goes first to {server}"));
        line(
            out,
            &format!("  a read {}", first.as_deref().unwrap_or("misses, and asks no server")),
        )?;
    }
    match (purpose, &write_to[..]) {
        (Purpose::Reads | Purpose::Clears, _) => {}
        (_, []) => line(out, "  a write fails")?,
        (_, servers) => line(out, &format!("  a write goes to {}", servers.join(" and ")))?,
    }
    pool.notes.iter().try_for_each(|note| line(out, &format!("  {note}")))?;
    for Place { server, address, zone, role, state, why, .. } in &pool.places {
        let address = if server == address { String::new() } else { format!(" at {address}") };
        let zone = zone.as_ref().map_or(String::new(), |zone| format!(" in zone {zone}"));
        writeln!(out)?;
        line(out, &format!("  {role}: {server}{address}{zone}, {state}"))?;
        why.split_inclusive(". ")
            .try_for_each(|sentence| line(out, &format!("    {}", sentence.trim_end())))?;
    }
    Ok(())
}
