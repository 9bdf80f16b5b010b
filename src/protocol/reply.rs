//! A server's replies: where each ends and what kind it is. Nothing in one is trusted.

use bytes::Bytes;

use super::{
    CRLF, Failure, Key, Put,
    error_lines::NO_FLUSH,
    words::{self, Words},
};

/// memcached builds each reply line in a buffer of half this size.
const MAX_LINE: usize = 2048;
const STORED: &[u8] = b"STORED\r\n";
/// `stats items` takes about 80 KiB when every slab class is in use.
pub const MAX_STATS: usize = 256 * 1024;

/// What an answer says of its item, in the classic and the meta protocol alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It was found, or changed as asked.
    Done,
    /// The condition of an `add`, `replace`, `append` or `prepend` was not met.
    NotStored,
    /// Its CAS number is not the one given.
    Changed,
    Absent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `VALUE`, with data.
    Value,
    End,
    Stored,
    NotStored,
    Exists,
    NotFound,
    Deleted,
    Touched,
    Number,
    Ok,
    Version,
    /// Every `STAT` line, and their `END`.
    Stats,
    /// `BUSY`, from the crawler.
    Busy,
    /// `VA`, with data.
    MetaValue,
    /// `HD`.
    Done,
    /// `EN`.
    Miss,
    /// `NS`.
    NotDone,
    /// `EX`.
    Changed,
    /// `NF`.
    Absent,
    /// `ME`.
    Debug,
    /// `ERROR`: the command is unknown.
    Unknown,
    ClientError,
    ServerError,
}

#[derive(Clone, Copy, Debug)]
pub struct Reply<'a> {
    pub kind: Kind,
    /// All of it, as it came.
    pub frame: &'a [u8],
    /// The length of the first line, without its end.
    line_len: usize,
    /// The length of the key, in a `VALUE`.
    key_len: usize,
}

#[derive(Debug)]
pub enum Framed<'a> {
    Reply(Reply<'a>),
    /// More input is needed: `need` bytes in all, if that is known yet.
    Incomplete {
        need: usize,
    },
}

impl<'a> Reply<'a> {
    pub const RESERVED_KEY: Self =
        Self::own(Kind::ClientError, b"CLIENT_ERROR the key is reserved for mcring\r\n");

    pub const ONLY_A_PREFIX: Self = Self::own(
        Kind::ClientError,
        b"CLIENT_ERROR nothing is left of the key without its prefix\r\n",
    );
    pub const NO_SUCH_POOL: Self = Self::own(
        Kind::ServerError,
        b"SERVER_ERROR the fleet routes this key to a pool that this proxy lacks\r\n",
    );

    /// The reply at the start of `input`. A value above `max_value` is a failure.
    #[inline]
    pub fn parse(input: &'a [u8], max_value: usize) -> Result<Framed<'a>, Failure> {
        let Some(end) = words::find(b'\n', &input[..input.len().min(MAX_LINE)]) else {
            let short = input.len() < MAX_LINE;
            return if short { Ok(Framed::Incomplete { need: 0 }) } else { Err(Failure::Protocol) };
        };
        let line = input[..end].strip_suffix(b"\r").ok_or(Failure::Protocol)?;
        let (kind, key_len, length) = classify(line).ok_or(Failure::Protocol)?;
        let need = match length.map(usize::try_from) {
            None if kind == Kind::Stats => match stats_len(input)? {
                Some(length) => length,
                None => return Ok(Framed::Incomplete { need: 0 }),
            },
            None => end + 1,
            Some(Ok(length)) if length <= max_value => end + 1 + length + CRLF.len(),
            Some(_) => return Err(Failure::Protocol),
        };
        match input.get(..need) {
            None => Ok(Framed::Incomplete { need }),
            Some(frame) if frame.ends_with(CRLF) => {
                Ok(Framed::Reply(Self { kind, frame, line_len: line.len(), key_len }))
            }
            Some(_) => Err(Failure::Protocol),
        }
    }

    /// One line that the proxy says in a server's place.
    pub(super) const fn own(kind: Kind, frame: &'a [u8]) -> Self {
        Self { kind, frame, line_len: frame.len() - CRLF.len(), key_len: 0 }
    }

    /// What this reply says of its item. It means nothing for an error, but an error is never handed on as an answer.
    #[inline]
    pub fn status(&self) -> Status {
        match self.kind {
            Kind::NotStored | Kind::NotDone => Status::NotStored,
            Kind::Exists | Kind::Changed => Status::Changed,
            Kind::NotFound | Kind::Absent | Kind::Miss => Status::Absent,
            _ => Status::Done,
        }
    }

    /// Whether it gives its client the right to recache the item.
    pub fn wins_recache(&self) -> bool {
        matches!(self.kind, Kind::MetaValue | Kind::Done | Kind::Ok) && self.flag(b'W').is_some()
    }

    /// It answers an `mg`, and says neither that the item is stale nor that somebody is to recache it.
    pub fn is_unmarked_meta_hit(&self) -> bool {
        matches!(self.kind, Kind::MetaValue | Kind::Done | Kind::Ok)
            && b"XZW".iter().all(|&mark| self.flag(mark).is_none())
    }

    /// The client flags and the CAS number of an item, as far as they were asked for.
    pub fn flags_and_cas(&self) -> (Option<u64>, Option<u64>) {
        let mut words = Words::new(self.line());
        match self.kind {
            Kind::Value => {
                let ([_, _, flags, _, cas], _) = words.fields();
                (words::digits(flags), words::digits(cas))
            }
            Kind::Debug => (
                None,
                words.nth(1).and(words.find_map(|word| words::digits(word.strip_prefix(b"cas=")?))),
            ),
            _ => (self.number(b'f'), self.number(b'c')),
        }
    }

    pub fn line(&self) -> &'a [u8] {
        &self.frame[..self.line_len]
    }

    /// What follows the first line: the data and its line end, if there is data.
    pub(super) fn block(&self) -> &'a [u8] {
        &self.frame[self.line_len + CRLF.len()..]
    }

    pub fn data(&self) -> &'a [u8] {
        self.block().strip_suffix(CRLF).unwrap_or_default()
    }

    /// The key of a `VALUE`.
    pub(super) fn key(&self) -> &'a [u8] {
        self.frame
            .get(b"VALUE ".len()..)
            .and_then(|rest| rest.get(..self.key_len))
            .unwrap_or_default()
    }

    /// The token of a meta reply's flag.
    pub fn flag(&self, letter: u8) -> Option<&'a [u8]> {
        Words::new(self.line()).skip(1).find_map(|flag| flag.strip_prefix(&[letter]))
    }

    pub fn number(&self, letter: u8) -> Option<u64> {
        self.flag(letter).and_then(words::digits)
    }
}

#[cold]
fn stats_len(input: &[u8]) -> Result<Option<usize>, Failure> {
    const END: &[u8] = b"\r\nEND\r\n";
    match memchr::memmem::find(&input[..input.len().min(MAX_STATS)], END) {
        None if input.len() >= MAX_STATS => Err(Failure::Protocol),
        found => Ok(found.map(|at| at + END.len())),
    }
}

/// The kind of a line, the length of a `VALUE`'s key, and the length of the data that follows.
#[inline]
fn classify(line: &[u8]) -> Option<(Kind, usize, Option<u64>)> {
    if let Some(rest) = line.strip_prefix(b"VALUE ") {
        let (key, rest) = rest.split_at(words::find(b' ', rest)?);
        let (_flags, rest) = words::number_after_space(rest)?;
        let (length, rest) = words::number_after_space(rest)?;
        let well_formed =
            rest.is_empty() || matches!(words::number_after_space(rest), Some((_, [])));
        return well_formed.then_some((Kind::Value, key.len(), Some(length)));
    }
    let mut words = line.split(|&b| b == b' ');
    let kind = match words.next()? {
        b"END" => Kind::End,
        b"STORED" => Kind::Stored,
        b"NOT_STORED" => Kind::NotStored,
        b"EXISTS" => Kind::Exists,
        b"VA" => return Some((Kind::MetaValue, 0, Some(words::digits(words.next()?)?))),
        b"HD" => Kind::Done,
        b"EN" => Kind::Miss,
        b"NS" => Kind::NotDone,
        b"EX" => Kind::Changed,
        b"NF" => Kind::Absent,
        b"ME" => Kind::Debug,
        b"NOT_FOUND" => Kind::NotFound,
        b"DELETED" => Kind::Deleted,
        b"TOUCHED" => Kind::Touched,
        // A crawl of no items is over at once.
        b"OK" | b"NOTSTARTED" => Kind::Ok,
        b"BUSY" => Kind::Busy,
        b"STAT" => Kind::Stats,
        b"VERSION" => Kind::Version,
        b"ERROR" => Kind::Unknown,
        b"CLIENT_ERROR" => Kind::ClientError,
        b"SERVER_ERROR" => Kind::ServerError,
        other => words::digits(other).map(|_| Kind::Number)?,
    };
    Some((kind, 0, None))
}

/// A [`Reply`] that can outlive the buffer it was read from.
#[derive(Clone, Debug)]
pub struct OwnedReply {
    pub kind: Kind,
    pub frame: Bytes,
    line_len: usize,
    key_len: usize,
}

impl OwnedReply {
    /// What a server says to a `flush_all` that it has taken.
    pub fn ok() -> Self {
        (&Reply::own(Kind::Ok, b"OK\r\n")).into()
    }

    /// What one that runs with `-F` says to it.
    pub fn flush_not_allowed() -> Self {
        (&Reply::own(Kind::ClientError, NO_FLUSH)).into()
    }

    /// What a server says to a `get` that has found this item.
    pub(super) fn value(key: Key<'_>, flags: u64, data: &[u8]) -> Self {
        let key_len = key.bytes().len();
        let mut frame = Vec::with_capacity(key_len + data.len() + 48);
        frame.put(b"VALUE ").put(key.bytes()).put(b" ").number(flags).put(b" ").number(data.len());
        let line_len = frame.len();
        frame.put(CRLF).put(data).put(CRLF);
        Self { kind: Kind::Value, frame: frame.into(), line_len, key_len }
    }

    /// This reply with its CAS number, if it has one, changed by `mask`.
    pub fn with_cas_masked(self, mask: u64) -> Self {
        if mask == 0 {
            return self;
        }
        let (reply, mut frame) = (self.as_reply(), Vec::with_capacity(self.frame.len() + 20));
        for (position, word) in Words::new(reply.line()).enumerate() {
            let (letter, cas) = match (self.kind, word) {
                (Kind::Value, _) => ("", words::digits(word).filter(|_| position == 4)),
                (_, [b'c', cas @ ..]) if self.kind != Kind::Debug => ("c", words::digits(cas)),
                _ => ("", None),
            };
            frame.put(if position == 0 { b"" } else { b" " });
            match cas {
                Some(cas) => frame.put(letter.as_bytes()).number(words::masked(cas, mask)),
                None => frame.put(word),
            };
        }
        let line_len = frame.len();
        frame.put(CRLF).put(reply.block());
        Self { frame: frame.into(), line_len, ..self }
    }

    pub fn as_reply(&self) -> Reply<'_> {
        Reply {
            kind: self.kind,
            frame: &self.frame,
            line_len: self.line_len,
            key_len: self.key_len,
        }
    }
}

impl From<&Reply<'_>> for OwnedReply {
    fn from(&Reply { kind, frame, line_len, key_len }: &Reply<'_>) -> Self {
        // Nearly every reply to a procedure is this one.
        let frame = if frame == STORED {
            Bytes::from_static(STORED)
        } else {
            Bytes::copy_from_slice(frame)
        };
        Self { kind, frame, line_len, key_len }
    }
}
