//! Converts mcrouter's JSON into commented TOML that finds keys where mcrouter put them.
//!
//! `convert` takes a file through these stages:
//!
//! 1. `syntax` parses it into `json` values, which remember their lines.
//! 2. `macros` expands macros, constants and imports.
//! 3. `handles` reads each route as a tree of route handles.
//! 4. `translate` turns the trees into pools and routes.
//! 5. `writer` writes those as TOML.
//!
//! Whatever is dropped or behaves differently is reported in the `notes`, never passed over. A `budget` bounds the work
//! of each stage that could multiply a small file.

mod budget;
mod convert;
mod handles;
mod json;
mod macros;
mod notes;
mod syntax;
#[cfg(test)]
mod tests;
mod translate;
mod writer;

pub(super) use self::convert::{convert, is_recognised};
pub(crate) use self::{convert::McrouterFlags, handles::RoutingPrefix};
