//! Reads the `[admin]` table.

use std::{path::Path, time::Duration};

use toml::de::{DeTable, DeValue};

use super::{document::Document, schema, value::Value};
use crate::config::{Address, AdminConfig, error::Result, pasted, settings::ADMIN_PORT, text};

pub(crate) fn parse(value: Value<'_>) -> Result<AdminConfig> {
    let table = value.table(schema::ADMIN)?;
    let listen = table.require("listen", "\"127.0.0.1:9211\"")?;
    let mut admin = AdminConfig::new(listen.address(ADMIN_PORT)?, listen.location());
    table.set("hot_keys", &mut admin.hot_keys, Value::boolean)?;
    table.set("slow_request", &mut admin.slow_request, |value| value.duration(Duration::ZERO))?;
    Ok(admin)
}

/// The admin port of a file in which nothing else need be valid, not even the TOML around it.
pub(crate) fn admin_address(bytes: &[u8], origin: &Path) -> Result<Option<Address>> {
    let text = text::decode(bytes, origin)?;
    pasted::read(&text, origin, |text| listen_in(&Document::parse(text, origin)?)).or_else(
        |error| {
            let root = DeValue::Table(DeTable::parse_recoverable(&text).0.into_inner());
            listen_in(&Document::new(&text, origin, root)).ok().flatten().map(Some).ok_or(error)
        },
    )
}

fn listen_in<'a>(document: &'a Document<'a>) -> Result<Option<Address>> {
    let find = |table: Value<'a>, key: &str| -> Result<Option<Value<'a>>> {
        Ok(table.entries()?.into_iter().find(|entry| entry.key == key))
    };
    let Some(admin) = find(Value::root(document), "admin")? else { return Ok(None) };
    find(admin, "listen")?.map(|listen| listen.address(ADMIN_PORT)).transpose()
}
