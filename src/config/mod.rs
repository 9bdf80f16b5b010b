//! Turns a file, or flags, into validated settings.
//!
//! Every error is one line that says where, what and what to do. None quotes a value that could be a secret.
//!
//! A module uses only those below it in this table.
//!
//! | module | job |
//! | --- | --- |
//! | `import` | Converts the files of twemproxy and mcrouter. |
//! | `process` | [`Config`], which is the settings of a whole process. |
//! | `file` | Reads TOML. |
//! | `warnings` | Finds what is valid but probably not meant. |
//! | `change` | Works out what an edit does to a pool's keys. |
//! | `cross_pool` | Checks the pools of one process against each other. |
//! | `routes` | Builds the table that says where a listener sends each key. |
//! | `settings` | The types that hold the settings of a pool and of the admin port. |
//! | `text`, `pasted` | Decode a file, however it was saved or pasted. |
//! | `error`, `location`, `percent` | The parts of messages. |

mod change;
mod cross_pool;
mod error;
mod file;
mod import;
mod location;
mod pasted;
mod percent;
mod process;
#[cfg(test)]
mod released;
mod routes;
mod settings;
#[cfg(test)]
mod tests;
mod text;
mod warnings;

pub(crate) use self::{
    change::{Change, Move, Reshuffle, ServerChange},
    file::{SettingsHash, admin_address, duration, hash_of},
    import::{McrouterFlags, RoutingPrefix, import},
    percent::Percent,
    process::THREADS,
    routes::{Leg, Legs, PrefixMap, RouteTable, is_prefix, plain_table},
    settings::{
        Address, AdminConfig, Credentials, Discovery, FleetConfig, HealthConfig, JournalConfig,
        ListenerTls, MirrorConfig, OnEject, PoolConfig, Query, ReadErrors, Replicas, RouteConfig,
        ServerConfig, ServerTls, Source, parse_fleet, parse_zone,
    },
    text::{from_utf16, read, read_from},
    warnings::{replica_warnings, unordered_discovery},
};
pub use self::{error::ConfigError, process::Config};
