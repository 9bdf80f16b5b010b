//! A request to a server and how it ended, in forms that can outlive the buffers they came from.

use super::{Expiry, Failure, Outcome, OwnedCommand, OwnedReply, Refusal, StatsGroup};

/// A request that concerns the whole server.
#[derive(Clone, Copy, Debug)]
pub enum ServerCommand {
    Version,
    Flush(Expiry),
    Stats(StatsGroup),
    /// Starts to reclaim the items that have expired or been flushed.
    Crawl,
}

/// Anything that a server can be sent.
pub enum ServerRequest {
    ForKey(OwnedCommand),
    ForServer(ServerCommand),
}

/// A reply, or `None` for a miss that has no reply of its own.
pub type Answer = Result<Option<OwnedReply>, Error>;

/// Why a request has no answer. A refusal counts as an error, so that no caller can take it for work done.
#[derive(Clone, Debug)]
pub enum Error {
    Refused(OwnedReply),
    Failed(Failure),
}

impl Error {
    /// Whether asking again would be refused again, as the server is today.
    pub fn is_final(&self) -> bool {
        matches!(self, Self::Refused(reply) if Refusal::of(&reply.as_reply()) != Refusal::Other)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<Outcome<'_>> for Answer {
    fn from(outcome: Outcome<'_>) -> Self {
        match outcome {
            Outcome::Reply(reply) => Ok(Some(reply.into())),
            Outcome::Miss => Ok(None),
            Outcome::Refused(_, reply) => Err(Error::Refused(reply.into())),
            Outcome::Failed(failure) => Err(failure.into()),
        }
    }
}

/// Calls `take` with the outcome that `answer` was made from.
pub fn as_outcome<T>(answer: &Answer, take: impl FnOnce(Outcome<'_>) -> T) -> T {
    match answer {
        Ok(Some(reply)) => take(Outcome::Reply(&reply.as_reply())),
        Ok(None) => take(Outcome::Miss),
        Err(Error::Refused(reply)) => take(Outcome::refused(&reply.as_reply())),
        Err(Error::Failed(failure)) => take(Outcome::Failed(*failure)),
    }
}
