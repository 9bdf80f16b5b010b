//! Reads a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ending.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use super::ConfigError;

const MAX_FILE_SIZE: u64 = 4 << 20;

/// The bytes of a file that is small enough to be a configuration.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>, ConfigError> {
    read_limited(path).map_err(|cause| ConfigError::new(path.display(), cause))
}

/// The same, from a stream that errors call `origin`.
pub(crate) fn read_from(input: impl Read, origin: &Path) -> Result<Vec<u8>, ConfigError> {
    take_limited(Ok(input)).map_err(|cause| ConfigError::new(origin.display(), cause))
}

/// As [`read`], with an error that does not name the file.
pub(super) fn read_limited(path: &Path) -> Result<Vec<u8>, String> {
    take_limited(File::open(path))
}

fn take_limited(input: io::Result<impl Read>) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    match input.and_then(|input| input.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)) {
        Ok(size) if size as u64 <= MAX_FILE_SIZE => Ok(bytes),
        Ok(_) => Err(format!(
            "the file is larger than the limit of {} MiB; is it the right one?",
            MAX_FILE_SIZE >> 20
        )),
        Err(error) => Err(format!("cannot read the file: {error}")),
    }
}

/// The text of a TOML or YAML file, with LF line endings.
///
/// Bytes of a legacy code page become U+FFFD. That is harmless in a comment; whoever reads a value refuses it
/// there with [`check_decoded`], since guessing the code page could change a server's name and so move keys.
pub(super) fn decode(bytes: &[u8], origin: &Path) -> Result<String, ConfigError> {
    let text = from_utf16(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes).into_owned());
    if text.contains('\0') {
        let message =
            "the file holds NUL bytes, so it is half written or not text; save it as UTF-8";
        return Err(ConfigError::new(origin.display(), message));
    }
    // Joining files leaves a mark at the start of a line, and some DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    Ok(text
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace("\n\u{FEFF}", "\n"))
}

/// Refuses a value that [`decode`] could not read.
pub(super) fn check_decoded(text: &str) -> Result<&str, &'static str> {
    match text.contains(char::REPLACEMENT_CHARACTER) {
        true => Err("it holds bytes that are not UTF-8; save the file as UTF-8"),
        false => Ok(text),
    }
}

/// The text of `bytes` if they begin as UTF-16 does: with its byte-order mark, or with an ASCII character.
pub(crate) fn from_utf16(bytes: &[u8]) -> Option<String> {
    let unit = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => u16::from_be_bytes,
        _ => return None,
    };
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    Some(String::from_utf16_lossy(&units))
}
