//! Writes the converted file. Whatever came from mcrouter's file is quoted or escaped, so it stays text.

use std::{collections::BTreeMap, fmt::Display};

use super::{
    handles::Endpoint,
    translate::{Copies, Layout, NamedPool, Route},
};
use crate::config::{Address, file::MAX_DURATION, import::imported::is_bare_key};

struct Writer<'a> {
    toml: String,
    pools: &'a [NamedPool],
}

pub(super) fn write(
    pools: &[NamedPool],
    routes: &BTreeMap<String, Route>,
    listen: &Address,
    notes: &[String],
) -> String {
    /// The rest are only on stderr, so that the file stays within its size.
    const MAX_COMMENTS: usize = 200;
    let mut writer = Writer { toml: String::new(), pools };
    writer
        .line("# Converted from mcrouter's configuration by `mcring import`. These things differ:");
    for note in notes.iter().take(MAX_COMMENTS) {
        writer.line(format_args!("# - {note}"));
    }
    if notes.len() > MAX_COMMENTS {
        writer.line(format_args!("# The import printed {} more.", notes.len() - MAX_COMMENTS));
    }
    for (index, pool) in pools.iter().enumerate() {
        writer.line(format_args!(
            "\n[pools.{}]",
            if is_bare_key(&pool.name) { pool.name.clone() } else { quote(&pool.name) }
        ));
        if index == 0 {
            writer.line(format_args!("listen = {}", quote(listen)));
            writer.routes(routes);
        }
        writer.layout(&pool.layout);
        writer.links(pool);
    }
    writer.toml
}

impl Writer<'_> {
    fn routes(&mut self, routes: &BTreeMap<String, Route>) {
        if routes.is_empty() {
            return;
        }
        self.line(
            "# The longest prefix wins, and other keys stay in this pool. Of a list of \
             pools, the first answers.",
        );
        self.line("routes = [");
        for (prefix, route) in routes {
            let pools = match Vec::from_iter(route.pools.iter().map(|&pool| self.name(pool))) {
                names if names.len() == 1 => names.concat(),
                names => format!("[{}]", names.join(", ")),
            };
            let read_from =
                route.read_from.map(|pool| format!(", read_from = {}", self.name(pool)));
            let strip = match route.strip {
                0 => String::new(),
                all if all == prefix.len() => ", strip = true".into(),
                part => format!(", strip = {}", quote(&prefix[..part])),
            };
            let (prefix, read_from) = (quote(prefix), read_from.unwrap_or_default());
            self.line(format_args!("  {{ prefix = {prefix}, pool = {pools}{read_from}{strip} }},"));
        }
        self.line("]");
    }

    fn layout(&mut self, layout: &Layout) {
        if let Some(hashing) = &layout.hashing {
            self.line(
                "# These put each key where mcrouter put it. That goes by the order of the \
                 servers, so keep it.",
            );
            self.line(format_args!("placement = {}", quote(hashing.placement)));
            if !hashing.salt.is_empty() {
                self.line(format_args!("salt = {}", quote(&hashing.salt)));
            }
            if let Some(joined) = &layout.joined {
                self.line(format_args!(
                    "owners = {}  # the copy that mcrouter read first; the servers after it hold replicas",
                    joined.owners
                ));
            }
        }
        if let Endpoint::Srv(name) = &layout.first().endpoint {
            self.line(format_args!("discovery.srv = {}", quote(name)));
        } else {
            self.line("servers = [");
            for (index, server) in layout.servers.iter().enumerate() {
                let address = quote(&server.endpoint);
                let weight = layout.weight(index).map(|weight| format!(", weight = {weight:?}"));
                let zone = layout.zone(index).map(|zone| format!(", zone = {}", quote(zone)));
                match String::from_iter(weight.into_iter().chain(zone)).as_str() {
                    "" => self.line(format_args!("  {address},")),
                    more => self.line(format_args!("  {{ address = {address}{more} }},")),
                }
            }
            self.line("]");
        }
        match layout.copies {
            Copies::Count(1) => {}
            Copies::Count(count) => self.line(format_args!("replicas = {count}")),
            Copies::All => self.line("replicas = \"all\""),
        }
        if let Some(timeout) = layout.timeout() {
            self.line(format_args!("timeout = \"{timeout}ms\"  # server_timeout"));
        }
        if layout.first().tls {
            self.line("server_tls = {}  # add ca, cert and key from mcrouter's --pem flags");
        }
    }

    fn links(&mut self, pool: &NamedPool) {
        if let Some((mirror, share)) = pool.mirror {
            // Nine digits hide the error of a subtraction.
            let share = ((share * 1e9).round() / 1e9).clamp(1e-9, 1.0);
            self.line(format_args!(
                "mirror = {{ pool = {}, share = {share:?} }}",
                self.name(mirror)
            ));
        }
        if let Some((spare, cap)) = pool.spare {
            self.line(format_args!("spare = {}", self.name(spare)));
            if let Some(seconds) = cap.map(|seconds| seconds.min(MAX_DURATION.as_secs() as i64)) {
                self.line(format_args!(
                    "journal.stand_in_ttl = \"{seconds}s\"  # the longest life of an item in \
                     the spare"
                ));
            }
        } else if !pool.rehashes {
            self.line(
                "health.on_eject = \"fail\"  # as mcrouter; with \"rehash\", other servers \
                 stand in for an ejected one",
            );
        }
    }

    fn name(&self, pool: usize) -> String {
        quote(&self.pools[pool].name)
    }

    fn line(&mut self, line: impl Display) {
        self.toml += &format!("{line}\n");
    }
}

/// A TOML string on one line, in plain ASCII.
fn quote(text: impl Display) -> String {
    let escape = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        ' '..='~' => character.into(),
        '\0'..='\u{FFFF}' => format!("\\u{:04X}", u32::from(character)),
        _ => format!("\\U{:08X}", u32::from(character)),
    };
    format!("\"{}\"", text.to_string().chars().map(escape).collect::<String>())
}
