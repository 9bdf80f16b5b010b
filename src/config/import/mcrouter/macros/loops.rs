//! The built-in macros that expand part of themselves once for each item of a list or an object.

use std::rc::Rc;

use super::{functions::merge, scope::Scope};
use crate::config::{
    error::Result,
    import::mcrouter::json::{Json, Members, Value},
};

/// One call of `foreach`, `transform` or `process`.
pub(super) struct Loop<'a> {
    pub call: &'a Json,
    pub scope: &'a Scope<'a>,
    pub expand: &'a dyn Fn(&Json, &Scope<'_>) -> Result<Json>,
}

impl Loop<'_> {
    /// Joins what `use` gives for each item of `from` that passes `where`.
    pub fn foreach(&self, from: &Json) -> Result<Json> {
        let top = self.part("top", self.scope)?.map(|top| top.int()).transpose()?;
        let mut parts = Vec::new();
        for (key, item) in entries(from)? {
            if top.is_some_and(|top| parts.len() as i64 >= top) {
                break;
            }
            let scope = self.scope_of(["key", "item"], &key, &item)?;
            if !self.part("where", &scope)?.map_or(Ok(true), |passes| passes.boolean())? {
                continue;
            }
            let part = match (self.part("use", &scope)?, key.text()) {
                (Some(part), _) => part,
                (None, Ok(key)) => from.with(Members::from([(key.clone(), item)]))?,
                (None, Err(_)) => from.with(vec![item])?,
            };
            parts.push(part);
        }
        if parts.is_empty() {
            let empty =
                if from.list().is_ok() { Vec::new().into() } else { Value::from(Members::new()) };
            return self.part("noMatchResult", self.scope)?.map_or_else(|| from.with(empty), Ok);
        }
        // Making the list first refuses parts that are too large to join.
        self.call.with(merge(self.call.with(parts)?.list()?)?)
    }

    /// Replaces each item, and each key of an object. A key may become a list of keys.
    pub fn transform(&self, whole: &Json) -> Result<Json> {
        let (mut items, mut members) = (Vec::new(), Members::new());
        for (key, item) in entries(whole)? {
            let scope = self.scope_of(["keyName", "itemName"], &key, &item)?;
            if whole.list().is_ok() {
                items.push(self.part("itemTransform", &scope)?.unwrap_or(item));
                continue;
            }
            let keys = self.part("keyTransform", &scope)?.unwrap_or(key);
            let keys = keys.list().unwrap_or(std::slice::from_ref(&keys));
            if !keys.is_empty() {
                let item = self.part("itemTransform", &scope)?.unwrap_or(item);
                for key in keys {
                    members.insert(key.text()?.clone(), item.clone());
                }
            }
        }
        if whole.list().is_ok() { self.call.with(items) } else { self.call.with(members) }
    }

    /// Folds the items into one value.
    pub fn process(&self, whole: &Json) -> Result<Json> {
        let mut value = (self.expand)(self.call.require("initialValue")?, self.scope)?;
        for (key, item) in entries(whole)? {
            let mut scope = self.scope_of(["keyName", "itemName"], &key, &item)?;
            scope.bind(&self.name("valueName", "value")?, value);
            value = (self.expand)(self.call.require("transform")?, &scope)?;
        }
        Ok(value)
    }

    fn part(&self, member: &str, scope: &Scope<'_>) -> Result<Option<Json>> {
        self.call.optional(member, |part| (self.expand)(part, scope))
    }

    /// `renames` are the members that can give `%key%` and `%item%` other names.
    fn scope_of(&self, renames: [&str; 2], key: &Json, item: &Json) -> Result<Scope<'_>> {
        let mut scope = Scope::within(self.scope);
        scope.bind(&self.name(renames[0], "key")?, key.clone());
        scope.bind(&self.name(renames[1], "item")?, item.clone());
        Ok(scope)
    }

    fn name(&self, member: &str, default: &str) -> Result<Rc<str>> {
        let Some(name) = self.call.get(member) else { return Ok(default.into()) };
        (self.expand)(name, self.scope)?.text().cloned()
    }
}

/// Each item with its key, which in a list is its index.
fn entries(whole: &Json) -> Result<Vec<(Json, Json)>> {
    let entry = |key: Value, item: &Json| Ok((item.with(key)?, item.clone()));
    match &whole.value {
        Value::Object(members) => {
            members.iter().map(|(key, item)| entry(Value::Text(key.clone()), item)).collect()
        }
        _ => (0..).zip(whole.list()?).map(|(index, item)| entry(Value::Int(index), item)).collect(),
    }
}
