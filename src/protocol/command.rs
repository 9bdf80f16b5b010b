//! A validated request for one key, and its encoding for a server.
//!
//! Nothing here is quiet: every command has exactly one reply.

use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::{
    CRLF, Expiry, Key, KeyBuf, Meta, Put,
    words::{self, Words, masked},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Command<'a> {
    pub key: Key<'a>,
    pub op: Op,
    /// Meta flags as they will be sent, each after a space.
    pub(super) flags: &'a [u8],
    /// Follows the line, and is itself followed by a line end.
    pub value: Option<&'a [u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    Get {
        cas: bool,
    },
    GetAndTouch {
        cas: bool,
        expiry: Expiry,
    },
    Store {
        verb: StoreVerb,
        flags: u32,
        expiry: Expiry,
    },
    Delete,
    Increment(u64),
    Decrement(u64),
    Touch(Expiry),
    /// With `any_form`, its sender is no meta client, and can make do with a classic command.
    Meta {
        verb: MetaVerb,
        base64: bool,
        effect: Effect,
        any_form: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StoreVerb {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas(u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MetaVerb {
    Get,
    Set,
    Delete,
    Arithmetic,
    Debug,
}

/// What a command does to its item, which is all that the journal and a handover need to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Any server with the current value can answer.
    Read,
    /// Returns a CAS number, which is good only on the server that gave it.
    ReadForUpdate,
    /// Stores a value whatever was there.
    Overwrite,
    /// Removes whatever was there.
    Delete,
    /// Changes the item, depending on what was there.
    Update,
}

/// Which of memcached's figures a command's outcome counts in, apart from those of reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tally {
    Delete,
    Incr,
    Decr,
    Cas,
    Touch,
}

impl Tally {
    /// In the order above.
    pub const NAMES: [&str; 5] = ["delete", "incr", "decr", "cas", "touch"];
}

impl Effect {
    /// What a command with these checked flags does to its item.
    pub(super) fn of(verb: MetaVerb, flags: &[u8]) -> Self {
        let any = |letters: &[u8]| {
            Words::new(flags).any(|flag| flag.first().is_some_and(|l| letters.contains(l)))
        };
        let conditional = || {
            Words::new(flags)
                .any(|flag| matches!(flag, [b'C', ..] | [b'M', b'E' | b'A' | b'P' | b'R']))
        };
        match verb {
            MetaVerb::Get if any(b"NRT") => Self::Update,
            MetaVerb::Get if any(b"cC") => Self::ReadForUpdate,
            MetaVerb::Get | MetaVerb::Debug => Self::Read,
            MetaVerb::Set if !conditional() => Self::Overwrite,
            MetaVerb::Delete if !any(b"CIx") => Self::Delete,
            MetaVerb::Set | MetaVerb::Delete | MetaVerb::Arithmetic => Self::Update,
        }
    }

    pub fn writes(self) -> bool {
        !matches!(self, Self::Read | Self::ReadForUpdate)
    }
}

impl Op {
    /// The names that [`Op::index`] points into.
    pub const NAMES: [&str; 19] = [
        "get", "gets", "gat", "gats", "set", "add", "replace", "append", "prepend", "cas",
        "delete", "incr", "decr", "touch", "mg", "ms", "md", "ma", "me",
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self.index()]
    }

    pub fn index(self) -> usize {
        match self {
            Self::Get { cas } => usize::from(cas),
            Self::GetAndTouch { cas, .. } => 2 + usize::from(cas),
            Self::Store { verb: StoreVerb::Set, .. } => 4,
            Self::Store { verb: StoreVerb::Add, .. } => 5,
            Self::Store { verb: StoreVerb::Replace, .. } => 6,
            Self::Store { verb: StoreVerb::Append, .. } => 7,
            Self::Store { verb: StoreVerb::Prepend, .. } => 8,
            Self::Store { verb: StoreVerb::Cas(_), .. } => 9,
            Self::Delete => 10,
            Self::Increment(_) => 11,
            Self::Decrement(_) => 12,
            Self::Touch(_) => 13,
            Self::Meta { verb, .. } => 14 + verb as usize,
        }
    }

    pub fn effect(self) -> Effect {
        match self {
            Self::Get { cas: false } => Effect::Read,
            Self::Get { cas: true } => Effect::ReadForUpdate,
            Self::Store { verb: StoreVerb::Set, .. } => Effect::Overwrite,
            Self::Delete => Effect::Delete,
            Self::Meta { effect, .. } => effect,
            _ => Effect::Update,
        }
    }

    /// Whether it fetches an item, so that it ends in a hit or a miss and its reply may be large.
    pub fn retrieves(self) -> bool {
        matches!(
            self,
            Self::Get { .. } | Self::GetAndTouch { .. } | Self::Meta { verb: MetaVerb::Get, .. }
        )
    }
}

impl<'a> Command<'a> {
    pub(super) fn classic(key: Key<'a>, op: Op) -> Self {
        Self { key, op, flags: b"", value: None }
    }

    /// Deletes any key, by a command that old servers know if the key allows.
    pub fn delete(key: Key<'a>) -> Self {
        if key.is_text() {
            return Self::classic(key, Op::Delete);
        }
        Self::meta(MetaVerb::Delete, key, b"", None)
    }

    /// Repeats a read of `key`, from the parts of it that were kept.
    pub fn again(key: Key<'a>, op: Op, flags: &'a [u8]) -> Self {
        Self { key, op, flags, value: None }
    }

    /// A meta command of the proxy's own making. `flags` are trusted, and each follows a space.
    pub fn meta(verb: MetaVerb, key: Key<'a>, flags: &'a [u8], value: Option<&'a [u8]>) -> Self {
        let effect = Effect::of(verb, flags);
        let op = Op::Meta { verb, base64: !key.is_text(), effect, any_form: true };
        Self { key, op, flags, value }
    }

    /// For a read of the proxy's own that has won the right to refill an invalidated item. Invalidating it again offers
    /// that to a client.
    pub fn give_back_refill(key: Key<'_>, cas: u64, meta: Meta) -> OwnedCommand {
        let flags = match meta {
            Meta::ChosenCas => format!(" I C{cas} E{cas}"),
            // The item gets a new CAS number.
            Meta::Stable => format!(" I C{cas}"),
            // An older `md` fails every comparison. Without one, a value that is stored just now is invalidated too.
            Meta::None | Meta::Draft | Meta::Early => " I".into(),
        };
        Command::meta(MetaVerb::Delete, key, flags.as_bytes(), None).into()
    }

    /// This meta command with its key in base64, whether or not the key needs that.
    pub fn encoded(mut self) -> Self {
        if let Op::Meta { base64, .. } = &mut self.op {
            *base64 = true;
        }
        self
    }

    /// The same for the end of its key.
    #[inline]
    pub fn without_prefix(&self, length: usize) -> Option<Self> {
        Some(Self { key: self.key.without_prefix(length)?, ..*self })
    }

    pub fn flags(&self) -> &'a [u8] {
        self.flags
    }

    /// The token of a meta flag.
    pub(super) fn flag(&self, letter: u8) -> Option<&'a [u8]> {
        Words::new(self.flags).find_map(|flag| flag.strip_prefix(&[letter]))
    }

    pub(super) fn has_flag(&self, letter: u8) -> bool {
        self.flag(letter).is_some()
    }

    /// Whether it stores a value that outlives the command, whatever was there.
    pub fn leaves_a_value(&self, now: SystemTime) -> bool {
        let expiry = match self.op {
            Op::Store { expiry, .. } => Some(expiry),
            _ => self.flag(b'T').and_then(words::expiry),
        };
        let life = expiry.and_then(|expiry| expiry.remaining(now));
        self.op.effect() == Effect::Overwrite && life != Some(Duration::ZERO)
    }

    #[inline]
    pub fn value_len(&self) -> usize {
        self.value.map_or(0, <[u8]>::len)
    }

    #[inline]
    pub fn tally(&self) -> Option<Tally> {
        match self.op {
            Op::Get { .. } => None,
            Op::Store { verb, .. } => matches!(verb, StoreVerb::Cas(_)).then_some(Tally::Cas),
            Op::GetAndTouch { .. } | Op::Touch(_) => Some(Tally::Touch),
            Op::Delete => Some(Tally::Delete),
            Op::Increment(_) => Some(Tally::Incr),
            Op::Decrement(_) => Some(Tally::Decr),
            Op::Meta { verb, effect, .. } => self.meta_tally(verb, effect),
        }
    }

    fn meta_tally(&self, verb: MetaVerb, effect: Effect) -> Option<Tally> {
        match verb {
            MetaVerb::Get if effect.writes() => self.flag(b'T').map(|_| Tally::Touch),
            MetaVerb::Set if effect == Effect::Update => self.flag(b'C').map(|_| Tally::Cas),
            MetaVerb::Delete => Some(Tally::Delete),
            MetaVerb::Arithmetic if matches!(self.flag(b'M'), Some(b"D" | b"-")) => {
                Some(Tally::Decr)
            }
            MetaVerb::Arithmetic => Some(Tally::Incr),
            MetaVerb::Get | MetaVerb::Set | MetaVerb::Debug => None,
        }
    }

    /// The classic command that does the same as this meta command, though it returns no CAS number.
    pub(super) fn classic_form(&self) -> Option<Self> {
        let Op::Meta { verb, base64: false, any_form: true, .. } = self.op else { return None };
        if self.has_flag(b'E') || self.has_flag(b'I') {
            return None;
        }
        let flags = self.flag(b'F').and_then(words::flags).unwrap_or(0);
        let expiry = self.flag(b'T').and_then(words::expiry).unwrap_or(Expiry::NEVER);
        let store = |verb| (Op::Store { verb, flags, expiry }, self.value);
        let (op, value) = match (verb, self.flag(b'M'), self.flag(b'C').and_then(words::unsigned)) {
            (MetaVerb::Set, None, None) => store(StoreVerb::Set),
            (MetaVerb::Set, None, Some(cas)) => store(StoreVerb::Cas(cas)),
            (MetaVerb::Set, Some(b"E"), None) => store(StoreVerb::Add),
            (MetaVerb::Set, Some(b"R"), None) => store(StoreVerb::Replace),
            (MetaVerb::Set, Some(b"A"), None) => store(StoreVerb::Append),
            (MetaVerb::Set, Some(b"P"), None) => store(StoreVerb::Prepend),
            (MetaVerb::Delete, _, None) => (Op::Delete, None),
            // An item that has already expired takes its place.
            (MetaVerb::Delete, _, Some(cas)) => {
                (Op::Store { verb: StoreVerb::Cas(cas), flags, expiry: Expiry(-1) }, Some(&b""[..]))
            }
            _ => return None,
        };
        Some(Self { value, ..Self::classic(self.key, op) })
    }

    /// Appends the command line, without the value.
    pub(super) fn write_line(&self, meta: Meta, out: &mut Vec<u8>) {
        let key = self.key.bytes();
        let length = self.value_len();
        out.put(Op::NAMES[self.op.index()].as_bytes()).put(b" ");
        match self.op {
            Op::Delete if self.key == Key::NOREPLY => out.put(key).put(b" 0"),
            Op::Get { .. } | Op::Delete => out.put(key),
            Op::GetAndTouch { expiry, .. } => out.number(expiry.0).put(b" ").put(key),
            Op::Increment(delta) | Op::Decrement(delta) => out.put(key).put(b" ").number(delta),
            Op::Touch(expiry) => out.put(key).put(b" ").number(expiry.0),
            Op::Store { verb, flags, expiry } => {
                out.put(key).put(b" ").number(flags).put(b" ").number(expiry.0);
                out.put(b" ").number(length);
                if let StoreVerb::Cas(cas) = verb { out.put(b" ").number(cas) } else { out }
            }
            Op::Meta { verb, base64, .. } => {
                self.key.write(base64, out);
                match verb {
                    MetaVerb::Set if meta == Meta::Draft => out.put(b" S").number(length),
                    MetaVerb::Set => out.put(b" ").number(length),
                    // From 1.6.40, `me` heeds its flag only if another word follows.
                    MetaVerb::Debug if base64 => out.put(b" b"),
                    _ => out,
                }
                .put(if base64 { b" b" } else { b"" })
                .put(self.flags)
            }
        }
        .put(CRLF);
    }
}

/// A [`Command`] that can outlive the buffer it was read from.
#[derive(Clone, Debug, PartialEq)]
pub struct OwnedCommand {
    pub key: KeyBuf,
    pub op: Op,
    flags: Vec<u8>,
    pub value: Option<Bytes>,
}

impl From<Command<'_>> for OwnedCommand {
    fn from(command: Command<'_>) -> Self {
        let Command { key, op, flags, value } = command;
        Self {
            key: key.into(),
            op,
            flags: flags.to_vec(),
            value: value.map(Bytes::copy_from_slice),
        }
    }
}

impl From<&Command<'_>> for OwnedCommand {
    /// Out of line, so that the fast path does not copy every command in case it takes this one.
    #[inline(never)]
    fn from(command: &Command<'_>) -> Self {
        (*command).into()
    }
}

impl OwnedCommand {
    /// A classic command of the proxy's own making, for a key that is text.
    pub fn own(key: &KeyBuf, op: Op, value: Option<&[u8]>) -> Self {
        Self { key: key.clone(), op, flags: Vec::new(), value: value.map(Bytes::copy_from_slice) }
    }

    pub fn as_command(&self) -> Command<'_> {
        Command {
            key: self.key.as_key(),
            op: self.op,
            flags: &self.flags,
            value: self.value.as_deref(),
        }
    }

    /// Makes whatever this command stores or touches expire within `cap`.
    pub fn cap_life(&mut self, cap: Duration, now: SystemTime) {
        match &mut self.op {
            Op::Store { expiry, .. } | Op::GetAndTouch { expiry, .. } | Op::Touch(expiry) => {
                *expiry = expiry.capped(cap, now);
            }
            Op::Meta { verb, .. } => {
                let stores = *verb == MetaVerb::Set || self.as_command().has_flag(b'x');
                if stores && !self.as_command().has_flag(b'T') {
                    self.flags.put(b" T0");
                }
                self.edit_flags(b"TN", |time| {
                    Some(words::expiry(time).unwrap_or(Expiry::NEVER).capped(cap, now).0)
                });
            }
            Op::Get { .. } | Op::Delete | Op::Increment(_) | Op::Decrement(_) => {}
        }
    }

    /// The item's CAS number was `old`, and a move has made it `new`. A client that knew the one still
    /// matches, and one that holds the other, from an earlier version of the item, does not. If the new
    /// number is not known, nobody does.
    pub fn follow_cas(&mut self, old: u64, new: Option<u64>) {
        let follow = |given| match new {
            // Zero is what a server without CAS numbers gives every version.
            Some(new) if given == old && old != 0 => new,
            Some(new) if given != new => given,
            _ => super::NO_CAS,
        };
        match &mut self.op {
            Op::Store { verb: StoreVerb::Cas(given), .. } => *given = follow(*given),
            _ => self.edit_flags(b"C", |given| words::unsigned(given).map(follow)),
        }
    }

    /// This command with each CAS number in it changed by `mask`, as [`OwnedReply::with_cas_masked`] changes them back.
    ///
    /// [`OwnedReply::with_cas_masked`]: super::OwnedReply::with_cas_masked
    pub fn with_cas_masked(&self, mask: u64) -> Self {
        let mut command = self.clone();
        match &mut command.op {
            _ if mask == 0 => {}
            Op::Store { verb: StoreVerb::Cas(given), .. } => *given = masked(*given, mask),
            _ => command.edit_flags(b"CE", |given| Some(masked(words::unsigned(given)?, mask))),
        }
        command
    }

    /// This delete, without the one flag that means nothing to it and that some servers refuse.
    pub fn for_any_server(&self) -> Self {
        let mut delete = self.clone();
        delete.edit_flags(b"E", |_| None::<u64>);
        delete
    }

    /// This update for a second item that is to follow the first. It asks for no CAS number to match, since that is
    /// the first one's, makes no item where there is none, and fetches no value.
    pub fn repeated(&self) -> Self {
        let mut command = self.clone();
        if let Op::GetAndTouch { expiry, .. } = command.op {
            command.op = Op::Touch(expiry);
        }
        command.edit_flags(b"CNRv", |_| None::<u64>);
        command
    }

    /// Gives the meta flags with these letters other numbers, or removes them.
    fn edit_flags<N: itoa::Integer>(&mut self, letters: &[u8], edit: impl Fn(&[u8]) -> Option<N>) {
        let mut flags = Vec::new();
        for (&letter, token) in Words::new(&self.flags).filter_map(<[u8]>::split_first) {
            if !letters.contains(&letter) {
                flags.put(&[b' ', letter]).put(token);
            } else if let Some(number) = edit(token) {
                flags.put(&[b' ', letter]).number(number);
            }
        }
        self.flags = flags;
    }
}
