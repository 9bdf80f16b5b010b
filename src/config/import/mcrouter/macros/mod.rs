//! Expands mcrouter's macros, constants and imports, which leaves plain JSON.

mod definitions;
mod expander;
mod functions;
mod imports;
mod loops;
mod scope;
mod strings;

pub(super) use self::expander::expand;
