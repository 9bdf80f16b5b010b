//! Binary responses, made from text replies.

use super::{ErrorStatus, RESPONSE, Verb, is_quiet};
use crate::protocol::{Key, Kind, NO_CAS, Outcome, Put, Refusal, Reply, words};

/// What a response repeats of its request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Context {
    pub opcode: u8,
    pub(super) opaque: u32,
}

/// A response up to its value.
#[derive(Default)]
struct Head<'a> {
    status: u16,
    cas: u64,
    extras: &'a [u8],
    key: &'a [u8],
    value_len: usize,
}

impl Context {
    pub fn is_touch(self) -> bool {
        Verb::of(self.opcode) == Verb::Touch
    }

    /// Appends the response, and returns the part of the server's reply that must follow it.
    pub fn render<'a>(self, key: Key<'_>, outcome: Outcome<'a>, out: &mut Vec<u8>) -> &'a [u8] {
        match outcome {
            Outcome::Reply(Reply { kind: Kind::Miss, .. }) | Outcome::Miss => {
                self.write_miss(key, out)
            }
            Outcome::Reply(reply) => match self.status_of(reply) {
                None => return self.write_success(key, reply, out),
                Some(status) => _ = self.refuse(status, out),
            },
            Outcome::Refused(refusal, reply) => self.write_refusal(refusal, reply, out),
            Outcome::Failed(failure) => {
                self.write_body(ErrorStatus::TEMPORARY_FAILURE, failure.to_string().as_bytes(), out)
            }
        }
        b""
    }

    fn write_success<'a>(self, key: Key<'_>, reply: &Reply<'a>, out: &mut Vec<u8>) -> &'a [u8] {
        let (flags, cas) = reply.flags_and_cas();
        let cas = cas.unwrap_or(0);
        match Verb::of(self.opcode) {
            verb @ (Verb::Get { .. } | Verb::Touch) => {
                let extras = &(flags.unwrap_or(0) as u32).to_be_bytes();
                let with_key = matches!(verb, Verb::Get { with_key: true, .. });
                let key = if with_key { key.bytes() } else { b"" };
                let value = if verb == Verb::Touch { b"" } else { reply.data() };
                self.write(Head { status: 0, cas, extras, key, value_len: value.len() }, out);
                return value;
            }
            _ if is_quiet(self.opcode) => {}
            Verb::Increment | Verb::Decrement => {
                self.write(Head { cas, value_len: 8, ..Head::default() }, out);
                out.put(&words::digits(reply.data().trim_ascii_end()).unwrap_or(0).to_be_bytes());
            }
            // A classic reply has no CAS number.
            verb if verb != Verb::Delete && reply.kind == Kind::Stored => {
                self.write(Head { cas: NO_CAS, ..Head::default() }, out)
            }
            _ => self.write(Head { cas, ..Head::default() }, out),
        }
        b""
    }

    fn write_miss(self, key: Key<'_>, out: &mut Vec<u8>) {
        match Verb::of(self.opcode) {
            _ if is_quiet(self.opcode) => {}
            Verb::Get { with_key: true, .. } => {
                self.write(
                    Head { status: ErrorStatus::NOT_FOUND.0, key: key.bytes(), ..Head::default() },
                    out,
                );
            }
            _ => {
                self.refuse(ErrorStatus::NOT_FOUND, out);
            }
        }
    }

    /// `None` is success.
    fn status_of(self, reply: &Reply<'_>) -> Option<ErrorStatus> {
        use crate::protocol::Status::{Absent, Changed, Done, NotStored};
        match (reply.status(), Verb::of(self.opcode)) {
            (Done, _) => None,
            (Absent, _) | (NotStored, Verb::Replace) => Some(ErrorStatus::NOT_FOUND),
            (Changed, _) | (NotStored, Verb::Add) => Some(ErrorStatus::EXISTS),
            (NotStored, _) => Some(ErrorStatus::NOT_STORED),
        }
    }

    fn write_refusal(self, refusal: Refusal, reply: &Reply<'_>, out: &mut Vec<u8>) {
        let status = match (refusal, Verb::of(self.opcode)) {
            (Refusal::Unsupported, _) => {
                return self.write_body(ErrorStatus::NOT_SUPPORTED, reply.line(), out);
            }
            (Refusal::Other, _) => {
                return self.write_body(ErrorStatus::TEMPORARY_FAILURE, reply.line(), out);
            }
            (Refusal::OutOfMemory, _) => ErrorStatus::OUT_OF_MEMORY,
            (Refusal::TooLarge, _) => ErrorStatus::TOO_LARGE,
            (Refusal::Invalid, Verb::Increment | Verb::Decrement) => ErrorStatus::NOT_NUMERIC,
            (Refusal::Invalid, Verb::Flush) => ErrorStatus::FORBIDDEN,
            (Refusal::Invalid, _) => ErrorStatus::INVALID,
        };
        self.refuse(status, out);
    }

    pub fn write_stats(self, stats: &[(String, String)], out: &mut Vec<u8>) {
        for (name, value) in stats {
            self.write(
                Head { key: name.as_bytes(), value_len: value.len(), ..Head::default() },
                out,
            );
            out.put(value.as_bytes());
        }
        self.write(Head::default(), out);
    }

    pub(super) fn confirm<'a>(self, body: &[u8], out: &'a mut Vec<u8>) -> &'a [u8] {
        self.write_body(0, body, out);
        out
    }

    pub(super) fn refuse(self, ErrorStatus(status, text): ErrorStatus, out: &mut Vec<u8>) -> &[u8] {
        self.write_body(status, text.as_bytes(), out);
        out
    }

    pub fn write_body(self, status: u16, body: &[u8], out: &mut Vec<u8>) {
        self.write(Head { status, value_len: body.len(), ..Head::default() }, out);
        out.put(body);
    }

    fn write(self, Head { status, cas, extras, key, value_len }: Head<'_>, out: &mut Vec<u8>) {
        let body_len = (extras.len() + key.len() + value_len) as u32;
        out.put(&[RESPONSE, self.opcode]).put(&(key.len() as u16).to_be_bytes());
        out.put(&[extras.len() as u8, 0]).put(&status.to_be_bytes());
        out.put(&body_len.to_be_bytes()).put(&self.opaque.to_be_bytes()).put(&cas.to_be_bytes());
        out.put(extras).put(key);
    }
}
