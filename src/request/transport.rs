//! All that a procedure needs of the world.

use std::time::Duration;

use crate::{
    pool::{Pool, Server},
    protocol::{Answer, ServerRequest},
};

/// Connections to the servers of one pool.
pub trait Transport {
    fn pool(&self) -> &Pool;

    /// Sends a request to `server`, and waits for the answer for at most the pool's timeout. A write that
    /// failed, and may have reached the server, is in the journal by the time that this returns. For a
    /// server that has left the pool, and on a worker for one that is ejected, it fails at once. Requests
    /// reach a server in the order in which they are first polled, though a `get` of a reserved key may come later.
    async fn send(&self, server: &Server, ask: ServerRequest) -> Answer;

    async fn sleep(&self, time: Duration);
}
