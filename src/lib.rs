//! A sharding memcached proxy: it looks like one memcached to its clients and spreads their keys over many.
//!
//! Most people want the `mcring` command. The library lets a program place keys as the proxy does ([`Ring`]),
//! validate a configuration ([`Config`]), or run the proxy itself.

mod admin;
mod cli;
mod config;
mod control;
mod daemon;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod net;
mod placement;
mod pool;
mod protocol;
mod proxy;
mod request;
#[cfg(test)]
mod simulation;
mod telemetry;

pub use cli::run_command_line;
pub use config::{Config, ConfigError};
pub use daemon::{Error, run};
pub use placement::{Ring, RingError};
