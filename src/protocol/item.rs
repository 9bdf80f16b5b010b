//! An item as one `mg` found it, from which other reads can be answered as its server would have.

use std::time::Duration;

use super::{
    CRLF, Command, Effect, Framed, Key, Kind, MetaVerb, Op, OwnedCommand, OwnedReply, Put, Reply,
    Style, words::Words,
};

/// The flags of an `mg` that ask for nothing but what an [`Item`] has, and change nothing.
const PLAIN_FLAGS: &[u8] = b"fkstuvO";

pub struct Item {
    /// The reply to a `get`.
    hit: OwnedReply,
    flags: u64,
    cas: u64,
    /// The CAS number is from the server that a write would compare it on.
    has_true_cas: bool,
    /// Its seconds to live, by the server's clock.
    ttl: Option<u64>,
    /// The server echoes its key in base64.
    encoded: bool,
    /// It is stale, or somebody is to recache it. What a meta client is told then depends on who asks first.
    is_marked: bool,
}

/// What a read needs of an [`Item`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Needs {
    Value,
    /// Its marks too.
    Meta,
    /// Its CAS number too. A binary client cannot ask for less.
    Binary,
}

impl Needs {
    /// `None` if only the server can answer: the command changes the item, asks for its CAS number, or asks about its
    /// use.
    #[inline]
    pub fn of(command: &Command<'_>, style: Style) -> Option<Self> {
        let is_plain = |flag: &[u8]| flag.first().is_some_and(|it| PLAIN_FLAGS.contains(it));
        match (command.op, style) {
            (Op::Get { cas: false }, _) => Some(Self::Value),
            (op, Style::Binary(_)) if op.effect() == Effect::ReadForUpdate => Some(Self::Binary),
            (Op::Meta { verb: MetaVerb::Get, .. }, Style::Meta { .. }) => {
                Words::new(command.flags).all(is_plain).then_some(Self::Meta)
            }
            _ => None,
        }
    }
}

impl Item {
    /// The command whose reply makes an item. Without `true_cas` it is a plain read, which any copy may answer.
    pub fn request(key: Key<'_>, true_cas: bool) -> OwnedCommand {
        let flags = [key.echo_flag(), " v f t c"].concat();
        let mut command = Command::meta(MetaVerb::Get, key, flags.as_bytes(), None);
        if let (Op::Meta { effect, .. }, false) = (&mut command.op, true_cas) {
            *effect = Effect::Read;
        }
        command.into()
    }

    /// `None` if `reply` lacks something that the `request` asked for.
    pub fn new(request: &OwnedCommand, reply: &Reply<'_>) -> Option<Self> {
        let (Some(flags), Some(cas), Kind::MetaValue) =
            (reply.number(b'f'), reply.number(b'c'), reply.kind)
        else {
            return None;
        };
        Some(Self {
            hit: OwnedReply::value(request.key.as_key(), flags, reply.data()),
            flags,
            cas,
            has_true_cas: request.op.effect() == Effect::ReadForUpdate,
            ttl: match reply.flag(b't')? {
                b"-1" => None,
                _ => Some(reply.number(b't')?),
            },
            encoded: reply.flag(b'b').is_some(),
            is_marked: !reply.is_unmarked_meta_hit(),
        })
    }

    /// How long it is sure to last from when it was asked for. The server's clock may tick at once.
    pub fn life(&self) -> Option<Duration> {
        self.ttl.map(|seconds| Duration::from_secs(seconds.saturating_sub(1)))
    }

    pub fn size(&self) -> usize {
        self.hit.frame.len()
    }

    pub fn is_marked(&self) -> bool {
        self.is_marked
    }

    #[inline]
    pub fn meets(&self, needs: Needs) -> bool {
        match needs {
            Needs::Value => true,
            Needs::Meta => !self.is_marked,
            Needs::Binary => !self.is_marked && self.has_true_cas,
        }
    }

    /// Its reply to a `get`, which need not be copied.
    #[inline]
    pub fn hit(&self) -> &OwnedReply {
        &self.hit
    }

    /// Its reply to any other `read` whose needs it meets, once it has this `age`. That is written in `room`.
    pub fn reply<'a>(
        &self,
        read: &Command<'_>,
        age: Duration,
        room: &'a mut Vec<u8>,
    ) -> Option<Reply<'a>> {
        let hit = self.hit.as_reply();
        room.clear();
        if let Op::Get { .. } = read.op {
            room.put(hit.line()).put(b" ").number(self.cas).put(CRLF).put(hit.block());
        } else {
            self.write_meta(read, age, room);
        }
        match Reply::parse(room, usize::MAX) {
            Ok(Framed::Reply(reply)) => Some(reply),
            Ok(Framed::Incomplete { .. }) | Err(_) => None,
        }
    }

    fn write_meta(&self, read: &Command<'_>, age: Duration, out: &mut Vec<u8>) {
        let (hit, has_value) = (self.hit.as_reply(), read.has_flag(b'v'));
        let size = hit.data().len();
        if has_value {
            out.put(b"VA ").number(size)
        } else {
            out.put(b"HD")
        };
        for flag in Words::new(read.flags) {
            match (flag, self.ttl) {
                (b"c", _) => _ = out.put(b" c").number(self.cas),
                (b"f", _) => _ = out.put(b" f").number(self.flags),
                (b"k", _) => read.key.write_echo(self.encoded, out),
                (b"s", _) => _ = out.put(b" s").number(size),
                (b"t", None) => _ = out.put(b" t-1"),
                (b"t", Some(ttl)) => _ = out.put(b" t").number(ttl.saturating_sub(age.as_secs())),
                ([b'O', ..], _) => _ = out.put(b" ").put(flag),
                _ => {}
            }
        }
        out.put(CRLF).put(if has_value { hit.block() } else { b"" });
    }
}
