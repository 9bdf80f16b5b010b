//! Takes a file through the stages of an import, and fills in what mcrouter takes from its flags.

use std::{collections::HashSet, path::Path};

use super::{
    budget::Budget,
    handles::{Alias, Endpoint, Reader, RoutingPrefix, Server, aliases},
    json::Json,
    macros,
    notes::Notes,
    syntax,
    translate::{KeepSeparate, Routes},
    writer,
};
use crate::config::{Address, error::Result, import::imported::Imported};

/// The port in mcrouter's own examples.
const USUAL_PORT: u16 = 5000;
const MAX_OUTPUT: usize = 4 << 20;
const MAX_STEPS: usize = 2_000_000;
const MEMBERS: &str = "pools route routes named_handles macros";

/// What an import is told besides mcrouter's file, which is mostly what mcrouter has on its command line.
#[derive(Default, PartialEq)]
pub(crate) struct McrouterFlags {
    pub listen: Option<Address>,
    pub route_prefix: Option<RoutingPrefix>,
    /// Sharded copies stay separate pools, each placed as mcrouter places it.
    pub keep_pools: bool,
}

/// Whether `text` is meant for mcrouter, even if it is broken or a template. twemproxy's pools may be JSON too, and
/// may have any names, but each has a listener.
pub(crate) fn is_recognised(text: &str) -> bool {
    let has =
        |word| text.split(['"', '\'', '“', '”', '„', '‘', '’']).skip(1).any(|part| part == word);
    MEMBERS.split(' ').any(has) && (!text.contains("listen") || text.contains("Route"))
}

pub(crate) fn convert(text: &str, origin: &Path, flags: &McrouterFlags) -> Result<Imported> {
    let notes = Notes::default();
    let assumed = flags.route_prefix.clone().unwrap_or_default();
    let constants = [
        ("default-route", &*assumed.to_string()),
        ("default-region", &assumed.region),
        ("default-cluster", &assumed.cluster),
    ];
    let file = macros::expand(&syntax::parse(text, origin, &notes)?, &constants, &notes)?;
    notes.unread(&file, "the file", MEMBERS);

    let (budget, mut reader) = (new_budget(), Reader::new(&file, &notes)?);
    let (only, listed);
    let (default, aliases) = match (file.get("route"), file.get("routes")) {
        (Some(route), None) => {
            only = [Alias { prefix: assumed, line: route.line.clone(), route: reader.one(route)? }];
            if flags.route_prefix.is_none() {
                notes.add(
                    &file.line,
                    "a routing prefix such as /*/*/ stays part of its key; if clients send \
                     one, give mcrouter's --route-prefix",
                );
            }
            (&only[0], if flags.route_prefix.is_some() { &only[..] } else { &[] })
        }
        (None, Some(written)) => {
            listed = aliases::read(written, &mut reader, &notes)?;
            (default_alias(written, &listed, flags, &budget, &notes)?, &listed[..])
        }
        (Some(_), Some(both)) => {
            return Err(both.error("a file has either \"route\" or \"routes\"; remove one"));
        }
        (None, None) => {
            return Err(file.error(
                "the file has no \"route\" or \"routes\"; add one, such as \"route\": \
             \"PoolRoute|NAME\"",
            ));
        }
    };
    let keep_separate =
        if flags.keep_pools { KeepSeparate::All } else { used_alone(default, aliases)? };
    let mut routes = Routes::new(keep_separate, &budget, &notes);
    routes.add_all(default, aliases)?;
    reader.note_unused();
    let empty_pool = reader.pools.review();
    if routes.pools.entries.is_empty() {
        empty_pool?;
        return Err(file.error("no route reaches a server, so there is nothing to import"));
    }
    let servers = || reader.pools.servers.iter().map(|server| &**server);
    routes.pools.review(servers());
    let listen = flags.listen.clone().unwrap_or_else(|| {
        let listen = free_listener(servers());
        notes.add(
            &file.line,
            format_args!(
                "mcrouter's port is not in its file, so mcring listens on {listen}; choose \
             another with --listen"
            ),
        );
        listen
    });
    notes.add(
        &file.line,
        "mcrouter's other flags are not in its file either, so mcring's defaults \
         apply, such as a timeout of 500ms",
    );
    let differences = notes.lines();
    let toml = writer::write(&routes.pools.entries, &routes.by_prefix, &listen, &differences);
    if toml.len() > MAX_OUTPUT {
        return Err(file.error("the converted file would be larger than mcring can read"));
    }
    Ok(Imported::checked(toml, differences, origin)?.0)
}

fn new_budget() -> Budget {
    Budget::new(MAX_STEPS, "the prefixes and handles here multiply into too many routes to import")
}

/// The copies that one route would join and another uses in some other way. Only a trial of all the routes shows them.
fn used_alone(default: &Alias, aliases: &[Alias]) -> Result<KeepSeparate> {
    let (budget, notes) = (new_budget(), Notes::default());
    let mut trial = Routes::new(KeepSeparate::With(HashSet::new()), &budget, &notes);
    trial.add_all(default, aliases)?;
    Ok(KeepSeparate::With(trial.pools.contested()))
}

/// The route of keys that have no routing prefix.
fn default_alias<'a>(
    written: &Json,
    aliases: &'a [Alias],
    flags: &McrouterFlags,
    budget: &Budget,
    notes: &Notes,
) -> Result<&'a Alias> {
    let wanted = flags.route_prefix.clone().unwrap_or_default();
    let found = aliases.iter().find(|alias| alias.prefix == wanted);
    notes.add(
        &written.line,
        "a key whose routing prefix has no route is no longer refused, but kept \
         under its whole name; * is matched only as a whole region or cluster",
    );
    if flags.route_prefix.is_some() {
        let missing = || {
            written.error(format_args!(
                "no route has the alias {wanted}; give one of this file's to --route-prefix"
            ))
        };
        return found.ok_or_else(missing);
    }
    let alias = if found.is_some() { found } else { Routes::likely_default(aliases, budget)? };
    let alias = alias.ok_or_else(|| {
        written.error("no route has an alias; add one, such as \"/region/cluster/\"")
    })?;
    notes.add(
        &written.line,
        format_args!(
            "mcrouter's default route is not in its file, so keys with no routing prefix \
             go to {}; choose another with --route-prefix",
            alias.prefix
        ),
    );
    Ok(alias)
}

/// On loopback, and never the address of a server.
fn free_listener<'a>(servers: impl Iterator<Item = &'a Server>) -> Address {
    let port = |server: &Server| match server.endpoint {
        Endpoint::Address(Address::Tcp { port, .. }) => Some(port),
        _ => None,
    };
    let is_here =
        |server: &&Server| server.is_local() || server.endpoint.to_string().starts_with("0.0.0.0:");
    let taken: HashSet<_> = servers.filter(is_here).filter_map(port).collect();
    let port = (USUAL_PORT..u16::MAX).find(|port| !taken.contains(port)).unwrap_or(USUAL_PORT);
    Address::Tcp { host: "127.0.0.1".into(), port }
}
