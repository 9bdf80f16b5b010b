//! Turns a file, or flags, into validated settings.
//!
//! Every error is one line that says where, what and what to do. None quotes a value that could be a secret.

mod address;
mod admin;
mod change;
mod copy_change;
mod discovery;
mod document;
mod error;
mod file;
mod import;
mod imported;
mod keys;
mod link_checks;
mod links;
mod mcrouter;
mod names;
mod pasted;
mod percent;
mod pool;
mod pool_table;
mod pools;
mod prefix_map;
#[cfg(test)]
mod released;
mod replica_warnings;
mod reshuffle;
mod route_table;
mod scheme;
mod security;
mod servers;
mod settings;
mod settings_hash;
mod slips;
#[cfg(test)]
mod tests;
mod text;
mod twemproxy;
mod value;
mod warnings;

pub(crate) use self::{
    address::Address,
    admin::admin_address,
    change::{Change, Move, ServerChange},
    copy_change::CopyChange,
    discovery::{Discovery, Query, Source},
    file::{THREADS, hash_of},
    import::import,
    mcrouter::{McrouterFlags, RoutingPrefix},
    names::parse_zone,
    percent::Percent,
    pool::{PoolConfig, ServerConfig},
    pool_table::parse_fleet,
    prefix_map::PrefixMap,
    replica_warnings::replica_warnings,
    reshuffle::Reshuffle,
    route_table::{Leg, Legs, RouteTable, is_prefix, plain_table},
    settings::*,
    settings_hash::SettingsHash,
    text::{from_utf16, read, read_from},
    value::duration,
    warnings::unordered_discovery,
};
pub use self::{error::ConfigError, file::Config};
