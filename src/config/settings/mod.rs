//! The types that settings are made of, and their defaults.
//!
//! A value of one of these types is complete and valid, so nothing checks it again. Nothing here knows of TOML.

mod address;
mod admin;
mod discovery;
mod links;
mod names;
mod policies;
mod pool;
mod security;
mod server;

pub(crate) use self::{
    address::Address,
    admin::AdminConfig,
    discovery::{Discovery, Query, Source},
    links::{MirrorConfig, RouteConfig},
    names::{parse_fleet, parse_zone},
    policies::{FleetConfig, HealthConfig, JournalConfig, OnEject, ReadErrors, Replicas},
    pool::PoolConfig,
    security::{Credentials, ListenerTls, ServerTls},
    server::ServerConfig,
};
pub(super) use self::{
    address::{ADMIN_PORT, MEMCACHED_PORT, bare, is_host_name},
    links::Link,
    names::check_name,
    security::Secret,
};
