//! Reads TOML into settings.
//!
//! `document` and `value` wrap the parsed TOML so that every error names its line, and `schema` lists the keys that are
//! known. `hash` sums up a file in a few digits. Each other module reads the table or setting that it is named for, and
//! `top` reads the top level.

pub(super) mod admin;
mod discovery;
mod document;
mod hash;
mod links;
mod pool;
pub(super) mod schema;
mod scheme;
mod security;
mod servers;
pub(super) mod top;
mod value;

pub(crate) use self::{
    admin::admin_address,
    hash::{SettingsHash, hash_of},
    value::duration,
};
pub(super) use self::{
    document::Document,
    pool::{MAX_CONNECTIONS, MAX_EJECT_AFTER, MAX_READMIT_AFTER},
    top::MAX_POOLS,
    value::{MAX_DURATION, Value, choose},
};
