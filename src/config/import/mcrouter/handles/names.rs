//! Finds the handles that have a name: those in `named_handles`, and any other that has a `name` member.

use std::{collections::BTreeMap, rc::Rc};

use crate::config::{
    error::Result,
    import::mcrouter::json::{Json, Value},
};

/// The first definition of a name counts.
pub(super) fn named_handles(file: &Json) -> Result<BTreeMap<Rc<str>, Json>> {
    let mut named = match file.get("named_handles") {
        Some(list) if list.list().is_ok() => BTreeMap::new(),
        Some(object) => object.object()?.clone(),
        None => BTreeMap::new(),
    };
    let mut pending = Vec::from_iter(
        ["routes", "route", "named_handles"].into_iter().filter_map(|key| file.get(key)),
    );
    while let Some(json) = pending.pop() {
        if let Some(name) = name_of(json) {
            named.entry(name.clone()).or_insert_with(|| json.clone());
        }
        match &json.value {
            Value::List(items) => pending.extend(items.iter().rev()),
            Value::Object(members) => pending.extend(members.values().rev()),
            _ => {}
        }
    }
    Ok(named)
}

/// The name that a handle gives itself. That of a `Pool` is the pool's.
pub(super) fn name_of(handle: &Json) -> Option<&Rc<str>> {
    let kind = handle.get("type")?.text().ok()?;
    handle.get("name")?.text().ok().filter(|_| &**kind != "Pool")
}
