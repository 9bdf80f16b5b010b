//! Route tables, which say where a listener sends each key.
//!
//! A table is flat: the routes of every pool on a key's way have already been followed, so one look-up is enough.

mod prefix_map;
mod resolver;
mod table;

pub(super) use self::resolver::RouteResolver;
pub(crate) use self::{
    prefix_map::PrefixMap,
    table::{Leg, Legs, RouteTable, is_prefix, plain_table},
};
