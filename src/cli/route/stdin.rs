//! Reads keys from standard input, one to a line, whatever its encoding and its line ends.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use crate::config;

/// Leaves room for spaces around a key.
pub(super) const MAX_LINE: usize = 4096;
/// UTF-16 input is the one kind that is converted whole.
const MAX_UTF16: u64 = 256 << 20;

/// Standard input, converted if it is UTF-16, as PowerShell writes it.
pub(super) fn open() -> io::Result<Box<dyn Read>> {
    let mut input = io::stdin().lock();
    let mut bytes = Vec::new();
    input.by_ref().take(2).read_to_end(&mut bytes)?;
    if config::from_utf16(&bytes).is_none() {
        return Ok(Box::new(Cursor::new(bytes).chain(input)));
    }
    if input.take(MAX_UTF16).read_to_end(&mut bytes)? as u64 == MAX_UTF16 {
        return Err(io::Error::other(format!(
            "over {} MiB of UTF-16; convert it to UTF-8",
            MAX_UTF16 >> 20
        )));
    }
    Ok(Box::new(Cursor::new(config::from_utf16(&bytes).unwrap_or_default())))
}

/// Reads up to LF, CRLF or CR, or until the line is too long. Returns false at the end of the input.
pub(super) fn read_line(input: &mut BufReader<impl Read>, line: &mut Vec<u8>) -> io::Result<bool> {
    let after_cr = line.ends_with(b"\r");
    line.clear();
    if after_cr && input.fill_buf()?.starts_with(b"\n") {
        input.consume(1);
    }
    while line.len() <= MAX_LINE && !matches!(line.last(), Some(b'\n' | b'\r')) {
        let bytes = input.fill_buf()?;
        let length = match memchr::memchr2(b'\n', b'\r', bytes) {
            Some(end) => end + 1 + usize::from(bytes[end..].starts_with(b"\r\n")),
            None if bytes.is_empty() => break,
            None => bytes.len(),
        };
        line.extend_from_slice(&bytes[..length]);
        input.consume(length);
    }
    Ok(!line.is_empty())
}
