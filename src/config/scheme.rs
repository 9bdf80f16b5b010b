//! Reads the settings that say how a pool places its keys.

use super::{
    error::Result,
    value::{Table, Value},
};
use crate::placement::{HashTag, KeyHash, Kind, Scheme};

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
    let hash_tag =
        |value: Value<'_>| HashTag::parse(value.string()?).map_err(|cause| value.error(cause));
    scheme.hash_tag = table.optional("hash_tag", hash_tag)?;
    Ok(scheme)
}
