//! What a command leaves behind when it succeeds, so that another server can be given the same.

use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::{
    Answer, Command, Effect, Error, Expiry, KeyBuf, MetaVerb, Op, OwnedCommand, Status, StoreVerb,
    words,
};

/// All that it takes to store an item.
#[derive(Clone, Debug, PartialEq)]
pub struct Contents {
    pub value: Bytes,
    pub flags: u32,
    pub expiry: Expiry,
    /// Its key is given in base64, and memcached then echoes the key in that form.
    pub encoded: bool,
}

/// What a server holds under a command's key once the command has succeeded.
#[derive(Clone, Debug, PartialEq)]
pub enum Leaves {
    /// The item as it was.
    Same,
    /// The item as it was, with this life.
    Touched(Expiry),
    Item(Contents),
    /// An item that only the server can tell, as after `incr` or `append`.
    Unknown,
    /// An item that memcached calls stale, and lets one client recache.
    Invalidated,
    Nothing,
}

impl Leaves {
    pub fn of(owned: &OwnedCommand, now: SystemTime) -> Self {
        let command = owned.as_command();
        let life = command.flag(b'T').and_then(words::expiry);
        let item = |flags, expiry, encoded| {
            Self::Item(Contents {
                value: owned.value.clone().unwrap_or_default(),
                flags,
                expiry,
                encoded,
            })
        };
        let leaves = match command.op {
            Op::Get { .. } => Self::Same,
            Op::GetAndTouch { expiry, .. } | Op::Touch(expiry) => Self::Touched(expiry),
            Op::Store { verb: StoreVerb::Append | StoreVerb::Prepend, .. } => Self::Unknown,
            Op::Store { flags, expiry, .. } => item(flags, expiry, false),
            Op::Increment(_) | Op::Decrement(_) => Self::Unknown,
            Op::Delete => Self::Nothing,
            Op::Meta { verb, base64, .. } => match verb {
                MetaVerb::Get | MetaVerb::Debug => life.map_or(Self::Same, Self::Touched),
                MetaVerb::Delete if command.has_flag(b'I') => Self::Invalidated,
                MetaVerb::Delete => Self::Nothing,
                MetaVerb::Set if replaces_whole(&command) => {
                    let flags = command.flag(b'F').and_then(words::flags).unwrap_or(0);
                    item(flags, life.unwrap_or(Expiry::NEVER), base64)
                }
                MetaVerb::Set | MetaVerb::Arithmetic => Self::Unknown,
            },
        };
        let expiry = match &leaves {
            Self::Touched(expiry) | Self::Item(Contents { expiry, .. }) => Some(*expiry),
            Self::Unknown => life,
            Self::Same | Self::Invalidated | Self::Nothing => None,
        };
        match expiry.and_then(|expiry| expiry.remaining(now)) {
            Some(Duration::ZERO) => Self::Nothing,
            _ => leaves,
        }
    }
}

/// The command that brings another pool's item into line with a `write` that got this `answer`. `None` if the write
/// changed nothing.
pub fn follow_up(write: &OwnedCommand, answer: &Answer) -> Option<OwnedCommand> {
    let (command, effect) = (write.as_command(), write.op.effect());
    let delete = || Some(Command::delete(command.key).into());
    match (effect, answer) {
        (Effect::Delete, _) | (Effect::Overwrite, Err(Error::Refused(_))) => return delete(),
        (Effect::Overwrite, _) => return Some(write.clone()),
        (_, Ok(Some(reply))) if reply.as_reply().status() == Status::Done => {}
        (_, Err(error)) if !error.is_final() => return delete(),
        _ => return None,
    }
    match Leaves::of(write, SystemTime::now()) {
        Leaves::Same => None,
        Leaves::Item(contents) => Some(contents.store(&write.key, StoreVerb::Set)),
        Leaves::Nothing => delete(),
        Leaves::Unknown if command.has_flag(b'I') || command.has_flag(b'x') => delete(),
        Leaves::Touched(_) | Leaves::Unknown | Leaves::Invalidated => Some(write.repeated()),
    }
}

/// With `I`, an `ms` that has an old CAS number stores an invalidated item, and keeps the TTL that was there.
fn replaces_whole(set: &Command<'_>) -> bool {
    !(matches!(set.flag(b'M'), Some(b"A" | b"P")) || set.has_flag(b'I') || set.has_flag(b'x'))
}

impl Contents {
    /// Whether a read would give the same.
    pub fn is_like(&self, other: &Self) -> bool {
        (&self.value, self.flags) == (&other.value, other.flags)
    }

    /// The command that stores these contents. `verb` is `Set`, `Add` or `Cas`.
    pub fn store(&self, key: &KeyBuf, verb: StoreVerb) -> OwnedCommand {
        let Self { flags, expiry, encoded, .. } = *self;
        let mut command = if key.as_key().is_text() && !encoded {
            OwnedCommand::own(key, Op::Store { verb, flags, expiry }, None)
        } else {
            let condition = match verb {
                StoreVerb::Add => " ME".to_owned(),
                StoreVerb::Cas(cas) => format!(" C{cas}"),
                _ => String::new(),
            };
            let flags = format!(" F{flags} T{}{condition}", expiry.0);
            Command::meta(MetaVerb::Set, key.as_key(), flags.as_bytes(), None).encoded().into()
        };
        command.value = Some(self.value.clone());
        command
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Limits, Parser, Request, Scratch, parse};

    fn leaves(text: &str) -> Leaves {
        let limits = Limits { max_value_size: 100, max_retrieval: 100, allow_flush: true };
        match parse(Parser::default(), text.as_bytes(), &limits, &mut Scratch::default()).request {
            Request::Forward { command, .. } => Leaves::of(&command.into(), SystemTime::now()),
            other => panic!("{text:?} is {other:?}"),
        }
    }

    #[test]
    fn each_command_says_what_it_leaves() {
        let item = |flags, expiry, encoded| {
            Leaves::Item(Contents { value: "v".into(), flags, expiry: Expiry(expiry), encoded })
        };
        let cases = [
            ("gets k\r\n", Leaves::Same),
            ("mg k v N30\r\n", Leaves::Same),
            ("gat 9 k\r\n", Leaves::Touched(Expiry(9))),
            ("mg k v T9\r\n", Leaves::Touched(Expiry(9))),
            ("cas k 5 9 1 77\r\nv\r\n", item(5, 9, false)),
            ("ms aw== 1 b F5 ME\r\nv\r\n", item(5, 0, true)),
            ("append k 5 -1 1\r\nv\r\n", Leaves::Unknown),
            ("ms k 1 I C7\r\nv\r\n", Leaves::Unknown),
            ("ma k N0\r\n", Leaves::Unknown),
            ("md k I T30\r\n", Leaves::Invalidated),
            ("md k C7\r\n", Leaves::Nothing),
            ("touch k -1\r\n", Leaves::Nothing),
            ("ma k T-1\r\n", Leaves::Nothing),
            ("set k 0 1000000000 1\r\nv\r\n", Leaves::Nothing),
        ];
        for (text, expected) in cases {
            assert_eq!(leaves(text), expected, "{text:?}");
        }
    }
}
