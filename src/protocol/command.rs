//! A validated request for one key, either borrowed from the buffer that it was read from or owned.
//!
//! Nothing here is quiet: every command has exactly one reply.

use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::{
    Effect, Expiry, Key, KeyBuf, Meta, MetaVerb, NO_CAS, Op, Put, StoreVerb, Tally,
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

    /// The command that gives back the right to recache, after a read of the proxy's own has won it. It invalidates the
    /// item again, so that the next client to read it wins that right.
    pub fn give_back_recache(key: Key<'_>, cas: u64, meta: Meta) -> OwnedCommand {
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

    /// This command for its key without the first `length` bytes, if anything is left of the key.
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

    /// Translates the CAS number that this command compares, after a move has changed the item's from `old` to `new`.
    /// A client that gave `old` still matches. One that gave `new` has it from an earlier version of the item, and must
    /// not match. If `new` is not known, no client matches.
    pub fn follow_cas(&mut self, old: u64, new: Option<u64>) {
        let follow = |given| match new {
            // Zero is what a server without CAS numbers gives every version.
            Some(new) if given == old && old != 0 => new,
            Some(new) if given != new => given,
            _ => NO_CAS,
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
