//! The workers. Each thread owns its clients and its own connections to the servers, and carries every
//! request from start to end. One that has a single place meets no lock, channel, timer or allocation:
//!
//! ```text
//! client -> Session (parse, take a reply slot) -> Router -> Upstream (batch) -> server
//! client <- Session (replies in order)         <----------- Upstream (match) <- server
//! ```
//!
//! A listener's `LocalFrontend` chooses the pool, if it has routes, and that pool's `Router` chooses the server.
//! A read that falls through goes round again, by way of `Misses`. A request that needs a procedure runs
//! among the worker's `Procedures`, whose requests go out on the same upstreams. Whichever `Route` a request
//! takes, its `Tag` tells the upstream who waits for it, and its `RouteKind` tells the session what has ended.
//! With `hot_key_ttl`, a read first asks the pool's `hot` keys, and may need no server.

mod acceptor;
mod admission;
mod budget;
mod buffer_pool;
mod call_queue;
mod calls;
mod client;
mod clients;
mod context;
mod core_sharing;
mod epoll;
mod frontend;
mod handle;
mod handshakes;
mod hot;
mod in_flight;
mod input;
mod listeners;
mod mailbox;
mod memory_use;
mod misses;
mod poller;
mod procedures;
mod refresh;
mod replies;
mod router;
mod sender;
mod session;
mod shared;
mod shared_listener;
mod slot;
mod starter;
mod stats;
mod suspension;
mod tag;
mod upstream;
mod upstreams;
mod window;
mod worker;
mod workers;

pub use acceptor::{Acceptor, Requirements};
pub use handshakes::Handshakes;
pub use workers::Workers;
