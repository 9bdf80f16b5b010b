//! Reads `shadows`, of which a mirror can take the place of one.

use std::ops::Range;

use crate::config::{
    error::Result,
    import::mcrouter::{json::Json, notes::Notes},
};

pub(super) struct Shadow<'a> {
    pub target: &'a Json,
    /// The children whose keys are copied.
    pub children: Range<usize>,
    /// The share of their keys.
    pub share: f64,
}

/// The first entry that copies anything from so many children.
pub(super) fn first<'a>(
    route: &'a Json,
    children: usize,
    notes: &Notes,
) -> Result<Option<Shadow<'a>>> {
    let mut first = None;
    for entry in route.optional("shadows", Json::list)?.unwrap_or_default() {
        notes.unread(entry, "the shadow", "target index_range key_fraction_range");
        let index = |json: &Json| Ok(json.int()?.clamp(0, children as i64) as usize);
        // mcrouter too goes on without a shadow whose ranges make no sense.
        let indexes = range(entry, "index_range", index).unwrap_or_default();
        let keys = range(entry, "key_fraction_range", Json::fraction).unwrap_or_default();
        if indexes.is_empty() || keys.is_empty() {
            notes.add(
                &entry.line,
                "this shadow is dropped: it needs an index_range and a key_fraction_range \
                 that are valid and not empty",
            );
        } else if first.is_some() {
            notes.add(&entry.line, "this shadow is dropped: a pool has only one mirror");
        } else {
            let (target, share) = (entry.require("target")?, keys.end - keys.start);
            first = Some(Shadow { target, children: indexes, share });
        }
    }
    Ok(first)
}

fn range<T>(entry: &Json, key: &str, end: impl Fn(&Json) -> Result<T>) -> Option<Range<T>> {
    let [from, to] = entry.get(key)?.list().ok()? else { return None };
    Some(end(from).ok()?..end(to).ok()?)
}
