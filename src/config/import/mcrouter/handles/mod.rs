//! Reads the routes of a file whose macros have been expanded, as trees of route handles.
//!
//! Everything here is in mcrouter's terms. `reader` builds a `handle` for each of the `types`, with the help of
//! `names`, `hashing` and `shadows`. The leaves are each a `server` of one of the `pools`, and `aliases` gives each
//! tree its routing prefixes.

pub(super) mod aliases;
mod handle;
mod hashing;
mod names;
mod pools;
mod reader;
mod server;
mod shadows;
mod types;

pub(crate) use self::aliases::RoutingPrefix;
pub(super) use self::{
    aliases::{Alias, spellings},
    handle::{Handle, Kind},
    hashing::{CH3, Hashing},
    reader::Reader,
    server::{Endpoint, Server},
};
