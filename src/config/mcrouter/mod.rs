//! Converts mcrouter's JSON into commented TOML that finds keys where mcrouter put them.
//!
//! The file is parsed (`syntax`), its macros are expanded (`macros`), and its routes become trees of handles
//! (`reader`). Each tree is then judged by what it is for (`purpose`), which gives the pools (`roster`) and the
//! listener's `routes`. Whatever is dropped or behaves differently is reported, never passed over.

mod aliases;
mod budget;
mod convert;
mod copies;
mod grouping;
mod handle;
mod hashing;
mod json;
mod layout;
mod macros;
mod names;
mod notes;
mod pools;
mod purpose;
mod reader;
mod roster;
mod routes;
mod shadows;
mod spares;
mod syntax;
#[cfg(test)]
mod tests;
mod types;
mod walk;
mod writer;

pub(super) use self::convert::{convert, is_recognised};
pub(crate) use self::{aliases::RoutingPrefix, convert::McrouterFlags};
