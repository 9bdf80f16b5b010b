//! Classifies whatever a server says to a request as an answer, a refusal of that request, or a failure of
//! the server. Nothing else in the proxy decides that.

use crate::protocol::{Key, Kind, MetaVerb, Op, Outcome, Reply};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Expect {
    /// One key of a retrieval line, which the server may pass over.
    Value,
    /// The only key of a retrieval line, so that an error is plainly about it.
    LoneValue,
    End,
    Stored,
    Deleted,
    Number,
    Touched,
    Meta(MetaVerb),
    Version,
    Flushed,
    Stats,
    Crawl,
}

impl Expect {
    #[inline]
    pub fn of(op: Op) -> Self {
        match op {
            Op::Get { .. } | Op::GetAndTouch { .. } => Self::LoneValue,
            Op::Store { .. } => Self::Stored,
            Op::Delete => Self::Deleted,
            Op::Increment(_) | Op::Decrement(_) => Self::Number,
            Op::Touch(_) => Self::Touched,
            Op::Meta { verb, .. } => Self::Meta(verb),
        }
    }

    /// What `reply`, which is no `VALUE`, is to this request for `key`. `None` is a failure: the reply
    /// cannot be meant for this request, or nothing that follows it can be trusted.
    #[inline]
    pub fn classify<'a>(self, reply: &'a Reply<'a>, key: Key<'_>) -> Option<Outcome<'a>> {
        if self.is_answered_by(reply.kind) {
            return names(reply, key).then_some(Outcome::Reply(reply));
        }
        self.is_refused_by(reply).then(|| Outcome::refused(reply))
    }

    #[inline]
    fn is_answered_by(self, kind: Kind) -> bool {
        use {Kind as K, MetaVerb as M};
        // Before 1.6.10, `HD` was `OK`.
        let is_status = || matches!(kind, K::Done | K::Ok | K::NotDone | K::Changed | K::Absent);
        match self {
            Self::Value | Self::LoneValue | Self::End => kind == K::End,
            Self::Stored => matches!(kind, K::Stored | K::NotStored | K::Exists | K::NotFound),
            Self::Deleted => matches!(kind, K::Deleted | K::NotFound),
            Self::Number => matches!(kind, K::Number | K::NotFound),
            Self::Touched => matches!(kind, K::Touched | K::NotFound),
            Self::Meta(M::Get) => matches!(kind, K::MetaValue | K::Done | K::Ok | K::Miss),
            Self::Meta(M::Set | M::Delete) => is_status(),
            Self::Meta(M::Arithmetic) => kind == K::MetaValue || is_status(),
            Self::Meta(M::Debug) => matches!(kind, K::Debug | K::Miss),
            Self::Version => kind == K::Version,
            Self::Flushed => kind == K::Ok,
            Self::Stats => matches!(kind, K::Stats | K::End),
            Self::Crawl => matches!(kind, K::Ok | K::Busy),
        }
    }

    #[cold]
    fn is_refused_by(self, reply: &Reply<'_>) -> bool {
        // memcached says the first after it has dropped replies that were due, and the second as it hangs up.
        let ends_all = [&b"writing get response"[..], b"Too many open connections"];
        if ends_all.iter().any(|words| reply.line().ends_with(words)) {
            return false;
        }
        match (self, reply.kind) {
            // It is not known which key of the line is meant, nor whether an `END` follows.
            (Self::Value | Self::End | Self::Version, _) => false,
            // A server that did not understand the line is reading the value as commands.
            (Self::Stored, Kind::ClientError | Kind::Unknown) => false,
            (Self::Meta(MetaVerb::Set), Kind::Unknown) => false,
            (Self::Meta(MetaVerb::Set), Kind::ClientError) => reply.line().ends_with(b" flag"),
            (_, kind) => matches!(kind, Kind::ServerError | Kind::ClientError | Kind::Unknown),
        }
    }
}

/// Whether a reply is for `key`, as far as it says.
fn names(reply: &Reply<'_>, key: Key<'_>) -> bool {
    let named = match reply.kind {
        Kind::MetaValue
        | Kind::Done
        | Kind::Ok
        | Kind::Miss
        | Kind::NotDone
        | Kind::Changed
        | Kind::Absent => reply.flag(b'k'),
        Kind::Debug => reply.line().strip_prefix(b"ME "),
        _ => None,
    };
    named.is_none_or(|text| key.begins(text))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Framed;
    use crate::protocol::Refusal;

    fn classified(expect: Expect, line: &str) -> String {
        let frame = format!("{line}\r\n");
        let Ok(Framed::Reply(reply)) = Reply::parse(frame.as_bytes(), 0) else { panic!("{line}") };
        match expect.classify(&reply, Key::new(b"k").unwrap()) {
            Some(Outcome::Refused(refusal, _)) => Refusal::NAMES[refusal as usize].into(),
            Some(_) => "answer".into(),
            None => "failure".into(),
        }
    }

    #[test]
    fn every_error_is_a_refusal_or_a_failure_and_none_an_answer() {
        let (ms, md) = (Expect::Meta(MetaVerb::Set), Expect::Meta(MetaVerb::Delete));
        for (expect, line, verdict) in [
            (md, "OK  kk", "answer"),
            (md, "HD kother", "failure"),
            (md, "CLIENT_ERROR invalid or duplicate flag", "unsupported"),
            (md, "ERROR", "unsupported"),
            (md, "ERROR Too many open connections", "failure"),
            (ms, "CLIENT_ERROR invalid flag", "unsupported"),
            (ms, "CLIENT_ERROR bad data chunk", "failure"),
            (ms, "ERROR", "failure"),
            (Expect::Stored, "SERVER_ERROR out of memory storing object", "out_of_memory"),
            (Expect::Stored, "SERVER_ERROR object too large for cache", "too_large"),
            (Expect::Stored, "SERVER_ERROR out of memory writing get response", "failure"),
            (Expect::Stored, "CLIENT_ERROR bad command line format", "failure"),
            (Expect::Number, "CLIENT_ERROR cannot increment non-numeric value", "invalid"),
            (Expect::Flushed, "CLIENT_ERROR flush_all not allowed", "invalid"),
            (Expect::LoneValue, "SERVER_ERROR backend failure", "refused"),
            (Expect::End, "SERVER_ERROR backend failure", "failure"),
        ] {
            assert_eq!(classified(expect, line), verdict, "{expect:?} {line}");
        }
    }
}
