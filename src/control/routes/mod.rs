//! Puts a listener's routes in force, so that no change of them brings an old value back.
//!
//! Two things could. While proxies have different files, one might write a key where another does not read it. So all
//! serve by one table, and change it together (`rerouter`, `exchange`). And a pool that a key returns to may still have
//! the item from before the key left. So that is deleted first (`purge`), or else at every write meanwhile (`builder`).

mod builder;
mod decision;
mod exchange;
mod local_pools;
mod poll;
mod purge;
mod rerouter;

pub use local_pools::LocalPool;
pub use rerouter::Rerouter;
