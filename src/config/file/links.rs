//! Reads the settings by which one pool names others: `routes`, `spare` and `mirror`.

use std::collections::HashSet;

use toml::de::DeValue;

use super::{schema, value::Value};
use crate::config::{
    MirrorConfig, RouteConfig,
    error::{Result, clip},
    is_prefix,
    settings::Link,
};

pub(super) fn link(value: Value<'_>) -> Result<Link> {
    Ok(Link { pool: value.string()?.to_owned(), at: value.location() })
}

pub(super) fn mirror(value: Value<'_>) -> Result<MirrorConfig> {
    if value.toml.is_str() {
        return Ok(MirrorConfig { to: link(value)?, share: 1.0 });
    }
    let table = value.table(schema::MIRROR)?;
    let share = |value: Value<'_>| {
        let share = value.number().ok().filter(|share| *share > 0.0 && *share <= 1.0);
        share.ok_or_else(|| {
            value.error(
                "expected a number above 0 and at most 1, such as 0.25 for a quarter of the keys",
            )
        })
    };
    let to = link(table.require("pool", "\"next\"")?)?;
    Ok(MirrorConfig { to, share: table.optional("share", share)?.unwrap_or(1.0) })
}

pub(super) fn routes(value: Value<'_>) -> Result<Vec<RouteConfig>> {
    let mut prefixes = HashSet::new();
    let unique = |value: Value<'_>| {
        let route = route(value)?;
        if !prefixes.insert(route.prefix.clone()) {
            return Err(value.error(format_args!(
                "duplicate prefix {:?}; keep one route for it, with a list of pools if several are to get its writes",
                clip(&route.prefix)
            )));
        }
        Ok(route)
    };
    let example = "[{ prefix = \"session:\", pool = \"sessions\" }]";
    value.array(example)?.into_iter().map(unique).collect()
}

fn route(value: Value<'_>) -> Result<RouteConfig> {
    let table = value.table(schema::ROUTE)?;
    let prefix = prefix(table.require("prefix", "\"session:\"")?)?;
    Ok(RouteConfig {
        pools: pools(table.require("pool", "\"sessions\"")?)?,
        read_from: table.optional("read_from", link)?,
        strip: table.optional("strip", |value| strip(value, prefix))?.unwrap_or(0),
        prefix: prefix.to_owned(),
    })
}

fn prefix(value: Value<'_>) -> Result<&str> {
    let text = value.exact_string()?;
    match is_prefix(text) {
        true => Ok(text),
        false => Err(value.error(
            "a prefix begins a key, so it is at most 250 bytes with no spaces or control characters",
        )),
    }
}

fn pools(value: Value<'_>) -> Result<Vec<Link>> {
    if !matches!(value.toml, DeValue::Array(_)) {
        return Ok(vec![link(value)?]);
    }
    let links: Vec<_> = value.array("")?.into_iter().map(link).collect::<Result<_>>()?;
    let mut names = HashSet::new();
    match links.iter().find(|link| !names.insert(&link.pool)) {
        Some(twice) => {
            Err(value.error(format_args!("{:?} is listed twice; list it once", clip(&twice.pool))))
        }
        None if links.is_empty() => Err(value.error("the list is empty; name at least one pool")),
        None => Ok(links),
    }
}

fn strip(value: Value<'_>, prefix: &str) -> Result<usize> {
    match (value.toml.as_str(), value.boolean()) {
        (_, Ok(all)) => Ok(if all { prefix.len() } else { 0 }),
        (Some(part), _) if prefix.starts_with(part) => Ok(part.len()),
        _ => Err(value.error(format_args!(
            "expected true, false, or the first part of {:?} that is to be taken off",
            clip(prefix)
        ))),
    }
}
