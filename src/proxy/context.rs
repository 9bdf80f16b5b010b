//! What a worker hands to the session that it is serving.

use std::time::Instant;

use super::{
    budget::MemoryPressure, procedures::Procedures, slot::ReplyBuffers, upstreams::Upstreams,
};
use crate::{
    net::{Outbox, ReadBuffer},
    protocol::Scratch,
};

pub struct Context {
    pub now: Instant,
    pub upstreams: Upstreams,
    pub procedures: Procedures,
    pub read_buffer: ReadBuffer,
    pub scratch: Scratch,
    pub reply_buffers: ReplyBuffers,
    pub out: Outbox,
    /// As of when the client that is being read got its turn.
    pub pressure: MemoryPressure,
    /// A request has come to a router that has yet to take up its pool's newest topology.
    pub needs_refresh: bool,
}
