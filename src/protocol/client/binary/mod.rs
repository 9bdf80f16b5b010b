//! The binary protocol, which ends here: requests become text commands, and their replies become frames.

mod header;
mod request;
mod response;

pub use header::Header;
pub use request::parse;
pub use response::Context;

/// The first byte of every request.
pub const REQUEST: u8 = 0x80;
const RESPONSE: u8 = 0x81;
pub(super) const HEADER_LEN: usize = 24;

/// What an opcode asks for, apart from whether it is quiet.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Verb {
    Get { with_key: bool, touch: bool },
    Touch,
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Delete,
    Increment,
    Decrement,
    Flush,
    Noop,
    Version,
    Stat,
    Quit,
    Unknown,
}

impl Verb {
    fn of(opcode: u8) -> Self {
        match opcode {
            0x00 | 0x09 => Self::Get { with_key: false, touch: false },
            0x0c | 0x0d => Self::Get { with_key: true, touch: false },
            0x1d | 0x1e => Self::Get { with_key: false, touch: true },
            0x23 | 0x24 => Self::Get { with_key: true, touch: true },
            0x01 | 0x11 => Self::Set,
            0x02 | 0x12 => Self::Add,
            0x03 | 0x13 => Self::Replace,
            0x04 | 0x14 => Self::Delete,
            0x05 | 0x15 => Self::Increment,
            0x06 | 0x16 => Self::Decrement,
            0x07 | 0x17 => Self::Quit,
            0x08 | 0x18 => Self::Flush,
            0x0e | 0x19 => Self::Append,
            0x0f | 0x1a => Self::Prepend,
            0x0a => Self::Noop,
            0x0b => Self::Version,
            0x10 => Self::Stat,
            0x1c => Self::Touch,
            _ => Self::Unknown,
        }
    }
}

fn is_quiet(opcode: u8) -> bool {
    matches!(opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)
}

/// A status other than success, with memcached's text for it.
#[derive(Clone, Copy)]
pub(super) struct ErrorStatus(pub u16, pub &'static str);

impl ErrorStatus {
    const NOT_FOUND: Self = Self(0x01, "Not found");
    const EXISTS: Self = Self(0x02, "Data exists for key.");
    const TOO_LARGE: Self = Self(0x03, "Too large.");
    const INVALID: Self = Self(0x04, "Invalid arguments");
    const NOT_STORED: Self = Self(0x05, "Not stored.");
    const NOT_NUMERIC: Self = Self(0x06, "Non-numeric server-side value for incr or decr");
    pub(super) const FORBIDDEN: Self = Self(0x20, "Auth failure.");
    const UNKNOWN: Self = Self(0x81, "Unknown command");
    const OUT_OF_MEMORY: Self = Self(0x82, "Out of memory");
    const NOT_SUPPORTED: u16 = 0x83;
    /// memcached itself has no status for a fault on the way to it.
    const TEMPORARY_FAILURE: u16 = 0x86;
}
