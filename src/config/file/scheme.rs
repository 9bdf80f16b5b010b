//! Reads the settings that say how a pool places its keys.

use super::value::Table;
use crate::{
    config::error::Result,
    placement::{KeyHash, Kind, MAX_SERVERS, Scheme},
};

pub(super) fn parse(table: &Table<'_>) -> Result<Scheme> {
    let mut scheme = Scheme::default();
    table.set("placement", &mut scheme.kind, |value| {
        value.choice(&Kind::ALL.map(|kind| (kind.name(), kind)))
    })?;
    if let Some(value) = table.get("hash") {
        let (Kind::TwemproxyKetama(hash) | Kind::TwemproxyModula(hash)) = &mut scheme.kind else {
            return Err(value.error("it applies only to the twemproxy schemes; remove it, or set placement to one of them"));
        };
        *hash = value.choice(&KeyHash::NAMED)?;
    }
    if let Some(value) = table.get("points_per_weight") {
        let Kind::Ring { points_per_weight } = &mut scheme.kind else {
            return Err(value.error("it applies only to placement \"ring\"; remove it"));
        };
        *points_per_weight = value.whole(1..=1 << 20)?;
    }
    if let Some(value) = table.get("hash_tag") {
        scheme.set_hash_tag(value.string()?).map_err(|cause| value.error(cause))?;
    }
    if let Some(value) = table.get("salt") {
        // Every byte of a salt decides where keys go, so it is not trimmed.
        scheme.set_salt(value.exact_string()?).map_err(|cause| value.error(cause))?;
    }
    if let Some(value) = table.get("owners") {
        scheme.set_owners(value.whole(1..=MAX_SERVERS)?).map_err(|cause| value.error(cause))?;
        if table.get("discovery").is_some() {
            return Err(value.error(
                "it counts the first servers in the file, and discovery lists none there; \
                 remove it, or list the servers",
            ));
        }
    }
    Ok(scheme)
}
