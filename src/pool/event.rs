//! What workers and connections tell the control thread. No request for a key goes this way.

use std::{
    sync::{Arc, mpsc},
    time::Instant,
};

use tokio::sync::oneshot;

use super::{Server, ServerId, fleet::Id, unconfirmed::Guard};
use crate::{
    net::Connection,
    protocol::{Answer, Expiry, StatsGroup},
};

/// The clients' windows bound how many are waiting.
pub enum Event {
    /// A client's `flush_all`, with its delay.
    Flush(Expiry, oneshot::Sender<Answer>),
    /// Bring the pool's figures up to date.
    Stats(StatsGroup, oneshot::Sender<Answer>),
    /// The process has been suspended, and a worker waits until the fleet's notices have been read.
    CatchUp(mpsc::Sender<()>),
    Lost(ConnectionLoss),
    /// A list of hints is needed on `holder`, perhaps in place of one that takes no more.
    OpenList {
        missed: ServerId,
        holder: ServerId,
        spent: Option<Id>,
        done: oneshot::Sender<Answer>,
    },
    /// A server has said something new of itself. Another process was there before if `replaced`.
    Met {
        server: ServerId,
        replaced: bool,
    },
    /// A server has refused a request in this way for the first time, with these words.
    Refused(ServerId, String),
}

/// A connection to a server has failed with requests on it.
pub struct ConnectionLoss {
    pub server: Arc<Server>,
    pub cause: String,
    /// When the oldest of them was made, if this counts against the server's health.
    pub began: Option<Instant>,
    /// If writes were among them: the connection, and what keeps their keys unconfirmed.
    pub lingering: Option<(Box<dyn Connection>, Guard)>,
}
