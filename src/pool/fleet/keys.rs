//! The keys of the fleet's items. Each begins with [`Key::RESERVED`] and the number of the format.

use std::fmt::Display;

use super::{Description, Id, ProxyGroup, format::FORMAT};
use crate::protocol::{Key, KeyBuf};

fn key(kind: &str, name: impl Display) -> KeyBuf {
    let key = format!("{}{FORMAT}:{kind}:{name}", Key::RESERVED);
    Key::checked_before(key.as_bytes()).into()
}

/// A *channel* is one place for a fleet's notice on a server. This one is found by the fleet's name.
pub fn channel_of_name(name: &str) -> Id {
    Id::of(format!("name {name}"))
}

/// This one is found by a layout. The server's own name is part of it, so that two applications that both call
/// their servers `a`, `b` and `c` do not meet on one that they share.
pub fn channel_of_layout(shape: Id, server: &str) -> Id {
    Id::of(format!("layout {shape} {server}"))
}

pub fn notice(channel: Id) -> KeyBuf {
    key("notice", channel)
}

/// A few bytes that change with the notice, so that a quiet fleet reads nothing more.
pub fn stamp(channel: Id) -> KeyBuf {
    key("stamp", channel)
}

pub fn count(ProxyGroup { layout, is_behind }: ProxyGroup, server: Id) -> KeyBuf {
    key("count", Id::of(format!("{layout} {is_behind} {server}")))
}

/// Lets proxies that open a list at the same moment agree on one.
pub fn opening(fleet: Id, missed: Id, holder: Id) -> KeyBuf {
    key("opening", Id::of(format!("{fleet} {missed} {holder}")))
}

pub fn head(list: Id) -> KeyBuf {
    key("head", list)
}

pub fn index(list: Id, round: u64) -> KeyBuf {
    key("index", format_args!("{list}:{round}"))
}

pub fn page(page: Id) -> KeyBuf {
    key("page", page)
}

/// About how many hints a list has, for operators.
pub fn size(list: Id) -> KeyBuf {
    key("size", list)
}

pub fn replay(fleet: Id, missed: Id) -> KeyBuf {
    key("replay", Id::of(format!("{fleet} {missed}")))
}

/// Held, on the other servers, by the proxy that flushes a server for this list. The flush ends its lease.
pub fn flushing(list: Id) -> KeyBuf {
    key("flushing", list)
}

/// While this exists, the fleet flushes no server that is in use.
pub fn flushed(fleet: Id) -> KeyBuf {
    key("flushed", fleet)
}

/// Renewed by every proxy that is sweeping the old layout with this number.
pub fn sweeping(fleet: Id, number: u32) -> KeyBuf {
    key("sweeping", format_args!("{fleet}:{number}"))
}

/// Held by the proxy that is moving an item.
pub fn moving(item: Key<'_>) -> KeyBuf {
    key("moving", Id::of(item.bytes()))
}

/// A write has not reached the item's old owner, which has this name, so nothing is to be moved from there.
pub fn missed(item: Key<'_>, old_owner: Id) -> KeyBuf {
    key("missed", format_args!("{}:{old_owner}", Id::of(item.bytes())))
}

/// Held by the proxy that is removing the copies of an item, or making one.
pub fn lock(item: Key<'_>) -> KeyBuf {
    key("lock", Id::of(item.bytes()))
}

/// See [`Note`](super::Note).
pub fn note(item: Key<'_>) -> KeyBuf {
    key("note", Id::of(item.bytes()))
}

/// A client's `flush_all` is under way, so nothing is to be copied from this server.
pub fn flush() -> KeyBuf {
    key("flush", "all")
}

/// See [`Fill`](super::Fill). Another layout gives the server other copies.
pub fn fill(shape: Id, server: Id) -> KeyBuf {
    key("fill", Id::of(format!("{shape} {server}")))
}

/// Kept by the fleet's only proxy, while that writes to a key's copies without checks.
pub fn alone(fleet: Id) -> KeyBuf {
    key("alone", fleet)
}

/// On a spare that several pools share, only their addresses tell apart those whose servers have the same names.
pub fn channel_of_addresses(layout: &Description) -> Id {
    let mut addresses: Vec<_> = layout.servers.iter().map(|entry| entry.address.as_str()).collect();
    addresses.sort_unstable();
    Id::of(format!("{} {}", layout.shape, addresses.join(" ")))
}

/// A spare's server is not in the layout or the fleet that `channel` is for, and may serve several.
pub fn channel_on_spare(channel: Id, server: Id) -> Id {
    Id::of(format!("spare {channel} {server}"))
}

/// See [`RoutePlan`](super::RoutePlan).
pub fn routes(fleet: Id, listener: Id) -> KeyBuf {
    key("routes", Id::of(format!("{fleet} {listener}")))
}

/// While routes are about to change, each proxy renews this for the table in its own file.
pub fn routed(fleet: Id, listener: Id, table: Id) -> KeyBuf {
    key("routed", Id::of(format!("{fleet} {listener} {table}")))
}
