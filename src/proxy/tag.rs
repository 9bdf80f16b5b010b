//! Who waits for a request that is on an upstream, and what they are told.

use bytes::Bytes;
use tokio::sync::oneshot;

use super::handle::MirroredRead;
use crate::{
    pool::Server,
    protocol::{Answer, Key, Outcome},
    request::ReadProgress,
};

/// Names a reply slot. A session outlives its tickets, so one never finds another client's slot.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub session: u32,
    pub number: u32,
    /// Of the pool that answers.
    pub router: u32,
}

pub enum Tag {
    /// A client, which is told whatever the server says.
    Direct(Ticket),
    /// The same, for a write in a pool that has hot keys.
    Write(Ticket),
    /// A client whose read may go on to another place.
    FallThrough(Ticket, ReadProgress),
    /// Nobody.
    Mirror(MirroredRead),
    /// A procedure, and the request that it works for if a client waits for it.
    Procedure(oneshot::Sender<Answer>, Option<Ticket>),
    /// Several procedures that have asked the same.
    Procedures(Box<Askers>),
}

impl Tag {
    /// The client's request that this is, or is a step of.
    pub fn ticket(&self) -> Option<Ticket> {
        match *self {
            Self::Direct(ticket) | Self::Write(ticket) | Self::FallThrough(ticket, _) => {
                Some(ticket)
            }
            // Once the procedure has stopped waiting, its ticket may have come to name another's slot.
            Self::Procedure(ref answer, ticket) => ticket.filter(|_| !answer.is_closed()),
            Self::Mirror(_) | Self::Procedures(_) => None,
        }
    }
}

pub struct Askers(pub Vec<oneshot::Sender<Answer>>);

/// How a request ended.
pub struct Completion<'a> {
    pub key: Key<'a>,
    pub outcome: Outcome<'a>,
    /// The reply, if it can be kept without a copy.
    pub shared: Option<&'a Bytes>,
    /// The quickest that its server has answered, in microseconds, or zero.
    pub round_trip: u64,
    /// It is a read of a hot key, and has cost the server no request.
    pub is_absorbed: bool,
    /// Set only if the pool's diagnostics want to hear of it.
    pub timing: Option<&'a Timing<'a>>,
}

pub struct Timing<'a> {
    /// `None` for a procedure as a whole.
    pub server: Option<&'a Server>,
    pub micros: u64,
}

impl<'a> Completion<'a> {
    pub fn of(key: Key<'a>, outcome: Outcome<'a>) -> Self {
        Self { key, outcome, shared: None, round_trip: 0, is_absorbed: false, timing: None }
    }
}

/// Is told of each request that ends.
pub trait OnEnd: FnMut(Tag, &Completion<'_>) {}
impl<F: FnMut(Tag, &Completion<'_>)> OnEnd for F {}
