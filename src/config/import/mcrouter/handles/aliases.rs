//! A file's routes, and the routing prefixes that select them.

use std::{collections::BTreeMap, fmt, rc::Rc, str::FromStr};

use super::{handle::Handle, reader::Reader};
use crate::config::{
    error::{Result, clip},
    import::mcrouter::{
        json::{Json, Line},
        notes::Notes,
    },
};

const MAX_LENGTH: usize = 128;

/// What may start a key to choose its route: `/region/cluster/`.
#[derive(Clone, PartialEq)]
pub(crate) struct RoutingPrefix {
    pub region: String,
    pub cluster: String,
}

pub(crate) struct Alias {
    pub prefix: RoutingPrefix,
    pub line: Line,
    pub route: Rc<Handle>,
}

impl Default for RoutingPrefix {
    fn default() -> Self {
        Self { region: ".".into(), cluster: ".".into() }
    }
}

impl FromStr for RoutingPrefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let is_plain = text.len() <= MAX_LENGTH && text.bytes().all(|byte| byte.is_ascii_graphic());
        let inner = text.strip_prefix('/').map(|rest| rest.strip_suffix('/').unwrap_or(rest));
        match inner.and_then(|inner| inner.split_once('/')) {
            Some((region, cluster)) if is_plain && !cluster.contains('/') => {
                Ok(Self { region: region.into(), cluster: cluster.into() })
            }
            _ => {
                Err("a routing prefix is written as /region/cluster/, in ASCII and with no spaces")
            }
        }
    }
}

impl fmt::Display for RoutingPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}/{}/", self.region, self.cluster)
    }
}

/// Each alias in `routes`, in the order of the file.
pub(crate) fn read(routes: &Json, reader: &mut Reader<'_>, notes: &Notes) -> Result<Vec<Alias>> {
    let mut written = Vec::new();
    if let Ok(members) = routes.object() {
        for (alias, route) in members {
            written.push((route.with(&**alias)?, reader.one(route)?));
        }
        written.sort_by_key(|(alias, _)| alias.line.number);
    } else {
        for entry in routes.list()? {
            notes.unread(entry, "the route", "aliases route");
            let (aliases, route) =
                (entry.require("aliases")?.list()?, reader.one(entry.require("route")?)?);
            written.extend(aliases.iter().map(|alias| (alias.clone(), route.clone())));
        }
    }
    let (mut aliases, mut positions) = (Vec::<Alias>::new(), BTreeMap::new());
    for (alias, route) in written {
        let (text, line) = (alias.text()?, alias.line.clone());
        let prefix: RoutingPrefix = text.parse().map_err(|cause| alias.error(cause))?;
        if prefix.to_string() != **text {
            notes.add(&line, format_args!("alias {:?} is taken to mean {prefix}", clip(text)));
        }
        if prefix.cluster == "fallback" {
            let note = "no longer serves the unknown clusters of its region; give each a route";
            notes.add(&line, format_args!("{prefix} {note}"));
        }
        let position = *positions.entry(prefix.to_string()).or_insert(aliases.len());
        let alias = Alias { prefix, line, route };
        match aliases.get_mut(position) {
            Some(earlier) => {
                notes.add(
                    &earlier.line,
                    format_args!(
                        "this {} is dropped: it is given again, and the last one counts",
                        alias.prefix
                    ),
                );
                *earlier = alias;
            }
            None => aliases.push(alias),
        }
    }
    Ok(aliases)
}

/// Each prefix that a client can send, with the routes that it reaches. `*` stands for a whole region or cluster.
pub(crate) fn spellings(aliases: &[Alias]) -> BTreeMap<String, Vec<&Alias>> {
    let mut spellings = BTreeMap::<_, Vec<_>>::new();
    for alias in aliases {
        let RoutingPrefix { region, cluster } = &alias.prefix;
        for spelling in [
            alias.prefix.to_string(),
            format!("/{region}/*/"),
            format!("/*/{cluster}/"),
            "/*/*/".into(),
        ] {
            spellings.entry(spelling).or_default().push(alias);
        }
    }
    spellings
}
