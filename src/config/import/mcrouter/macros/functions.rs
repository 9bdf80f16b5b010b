//! The built-in macros whose result depends on nothing but their arguments.

use std::cmp::Ordering;

use crate::config::{
    error::{Result, clip},
    import::mcrouter::json::{Json, Members, Value},
};

const MAX_ITEMS: i64 = 100_000;

/// The parameters of a built-in macro, which name its arguments when it is called as an object. Those after `?` are
/// optional. The macros that choose which arguments to expand are listed too.
pub(super) fn parameters(name: &str) -> Option<&'static str> {
    Some(match name {
        "int" | "double" | "str" | "bool" => "value",
        "isArray" | "isBool" | "isInt" | "isDouble" | "isObject" | "isString" => "value",
        "keys" | "values" | "size" | "empty" | "sort" => "dictionary",
        "add" | "sub" | "mul" | "div" | "mod" | "less" | "equals" | "and" | "or" => "A B",
        "not" => "A",
        "merge" => "params",
        "range" => "from to",
        "contains" => "dictionary key",
        "select" => "dictionary key ? default",
        "set" => "dictionary key value",
        "slice" => "dictionary from to",
        "split" => "dictionary delim",
        "if" => "condition is_true is_false",
        "define" => "result",
        "defined" => "name",
        "fail" => "msg",
        "import" => "path ? default",
        _ => return None,
    })
}

pub(super) fn apply(call: &Json, name: &str, arguments: &[Json]) -> Result<Json> {
    let checked = |result: Option<i64>| {
        result.map(Value::Int).ok_or_else(|| call.error("this overflows, or divides by zero"))
    };
    call.with(match (name, arguments) {
        ("define", [result]) => return Ok(result.clone()),
        ("fail", [message]) => {
            return Err(
                call.error(format_args!("the file calls @fail: {:?}", clip(message.text()?)))
            );
        }
        ("int", [value]) => value.boolean().map(i64::from).or_else(|_| value.int())?.into(),
        ("double", [value]) => Value::Float(value.number()?),
        ("bool", [value]) => {
            value.int().map(|number| number != 0).or_else(|_| value.boolean())?.into()
        }
        ("str", [value]) => match value.value {
            Value::Int(number) => number.to_string().as_str().into(),
            Value::Float(number) => number.to_string().as_str().into(),
            Value::Bool(flag) => u8::from(flag).to_string().as_str().into(),
            _ => Value::Text(value.text()?.clone()),
        },
        ("isArray", [value]) => value.list().is_ok().into(),
        ("isObject", [value]) => value.object().is_ok().into(),
        ("isString", [value]) => value.text().is_ok().into(),
        ("isBool", [value]) => matches!(value.value, Value::Bool(_)).into(),
        ("isInt", [value]) => matches!(value.value, Value::Int(_)).into(),
        ("isDouble", [value]) => matches!(value.value, Value::Float(_)).into(),
        ("not", [a]) => (!a.boolean()?).into(),
        ("equals", [a, b]) => (a == b).into(),
        ("less", [a, b]) => compare(a, b)?.is_lt().into(),
        ("add", [a, b]) => checked(a.int()?.checked_add(b.int()?))?,
        ("sub", [a, b]) => checked(a.int()?.checked_sub(b.int()?))?,
        ("mul", [a, b]) => checked(a.int()?.checked_mul(b.int()?))?,
        ("div", [a, b]) => checked(a.int()?.checked_div(b.int()?))?,
        ("mod", [a, b]) => checked(a.int()?.checked_rem(b.int()?))?,
        ("range", [from, to]) => {
            check_length(call, to.int()?.saturating_sub(from.int()?))?;
            list((from.int()?..=to.int()?).map(|number| call.with(number)))?
        }
        ("keys", [object]) => list(object.object()?.iter().map(|(key, item)| item.with(&**key)))?,
        ("values", [object]) => Vec::from_iter(object.object()?.values().cloned()).into(),
        ("size", [whole]) => (length(whole)? as i64).into(),
        ("empty", [whole]) => (length(whole)? == 0).into(),
        ("sort", [items]) => sort(items.list()?)?,
        ("merge", [parts]) => merge(parts.list()?)?,
        ("contains", [whole, part]) => Value::Bool(match &whole.value {
            Value::List(items) => items.contains(part),
            Value::Text(text) => text.contains(&**part.text()?),
            _ => whole.object()?.contains_key(part.text()?),
        }),
        ("set", [whole, key, value]) => set(whole, key, value)?,
        ("slice", [whole, from, to]) => slice(whole, from, to)?,
        ("split", [text, separator]) => {
            let parts = text.text()?.split(&**separator.text()?);
            check_length(call, parts.clone().count() as i64)?;
            list(parts.map(|part| text.with(part)))?
        }
        _ => return Err(call.error(format_args!("@{name} is given the wrong number of arguments"))),
    })
}

/// A member of an object, or an item of a list, which a negative index counts from the end.
pub(super) fn select<'a>(whole: &'a Json, key: &Json) -> Result<Option<&'a Json>> {
    let Value::List(items) = &whole.value else { return Ok(whole.object()?.get(key.text()?)) };
    let index = key.int()?;
    let index = if index < 0 { index + items.len() as i64 } else { index };
    Ok(usize::try_from(index).ok().and_then(|index| items.get(index)))
}

/// Joins strings, lists or objects. A later member replaces an earlier one.
pub(super) fn merge(parts: &[Json]) -> Result<Value> {
    Ok(match parts.first().map(|first| &first.value) {
        Some(Value::Text(_)) => {
            let texts = parts.iter().map(|part| part.text().map(|text| &**text));
            texts.collect::<Result<String>>()?.as_str().into()
        }
        Some(Value::Object(_)) => {
            let objects = parts.iter().map(Json::object).collect::<Result<Vec<_>>>()?;
            objects.into_iter().flat_map(Members::clone).collect::<Members>().into()
        }
        _ => parts.iter().map(Json::list).collect::<Result<Vec<_>>>()?.concat().into(),
    })
}

/// Refuses a long list before it is made.
fn check_length(call: &Json, items: i64) -> Result<()> {
    match items > MAX_ITEMS {
        true => Err(call.error(format_args!("this expands to more than {MAX_ITEMS} items"))),
        false => Ok(()),
    }
}

fn list(items: impl Iterator<Item = Result<Json>>) -> Result<Value> {
    Ok(items.collect::<Result<Vec<_>>>()?.into())
}

fn length(whole: &Json) -> Result<usize> {
    match &whole.value {
        Value::List(items) => Ok(items.len()),
        Value::Text(text) => Ok(text.len()),
        _ => Ok(whole.object()?.len()),
    }
}

fn compare(a: &Json, b: &Json) -> Result<Ordering> {
    match (a.text(), b.text()) {
        (Ok(a), Ok(b)) => Ok(a.cmp(b)),
        _ => Ok(a.number()?.total_cmp(&b.number()?)),
    }
}

fn sort(items: &[Json]) -> Result<Value> {
    let mut items = items.to_vec();
    if items.iter().all(|item| item.text().is_ok()) {
        items.sort_by_key(|item| item.text().ok().cloned());
    } else {
        items.iter().try_for_each(|item| item.int().map(drop))?;
        items.sort_by_key(|item| item.int().ok());
    }
    Ok(items.into())
}

fn set(whole: &Json, key: &Json, value: &Json) -> Result<Value> {
    if let Value::List(items) = &whole.value {
        let mut items = items.to_vec();
        let item = usize::try_from(key.int()?).ok().and_then(|index| items.get_mut(index));
        *item.ok_or_else(|| key.error("the list has no item at this index"))? = value.clone();
        return Ok(items.into());
    }
    let mut members = whole.object()?.clone();
    members.insert(key.text()?.clone(), value.clone());
    Ok(members.into())
}

/// Both ends are included.
fn slice(whole: &Json, from: &Json, to: &Json) -> Result<Value> {
    if let Value::Object(members) = &whole.value {
        let (keys, mut members) = (from.text()?..=to.text()?, Members::clone(members));
        members.retain(|key, _| keys.contains(&key));
        return Ok(members.into());
    }
    let end = to.int()?.saturating_add(1).clamp(0, length(whole)? as i64);
    let range = from.int()?.clamp(0, end) as usize..end as usize;
    Ok(match &whole.value {
        Value::Text(text) => {
            text.get(range).ok_or_else(|| from.error("this splits a character"))?.into()
        }
        _ => whole.list()?[range].to_vec().into(),
    })
}
