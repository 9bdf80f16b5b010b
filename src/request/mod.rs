//! What becomes of a request for one key. Nothing here does I/O: all that it needs is a [`Transport`].
//!
//! [`route`] looks at the key's places and says one of three things:
//!
//! - The request goes straight to one server.
//! - It is a plain read that *falls through*: after a miss it is sent to the next place (`read`).
//! - It needs a *procedure*, which [`run`] starts with the key locked. A `write` replaces or deletes the item.
//!   An `update` depends on the item, and first has it fetched from its old owners (`move_item`), which in
//!   turn rests on `copy`. Whatever a server misses is left for the fleet as a `hint`. Each ends by `apply`,
//!   which puts the command to the one server that has the key, or to its `replicas`.
//!
//! Where a route or a mirror gives a key several pools, its writes `fan_out`: each pool runs its own procedure.
//!
//! A hot key's `load` is a read that the proxy makes for several clients, and [`perform`]s in the same three ways.
//!
//! Workers, the sweep, the replay and the simulation all run this code, each over connections of its own.

mod apply;
pub mod ask;
mod clean;
mod copy;
mod fan_out;
mod hint;
mod load;
mod move_item;
mod movers;
mod perform;
mod procedure;
mod read;
mod replicas;
pub mod reserved;
mod route;
mod target;
mod transport;
mod update;
mod write;

pub use clean::delete_if_stale;
pub use fan_out::{Branch, Following, fan_out};
pub use hint::Hint;
pub use load::load;
pub use move_item::move_item;
pub use perform::perform;
pub use procedure::{catch_up, lock, run, settled_topology};
pub use read::{NextPlace, Onward, ReadProgress};
pub use replicas::{Refilled, refill};
pub use route::{Route, route};
pub use transport::Transport;
