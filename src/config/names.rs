//! What may name a pool, a server, a fleet or a zone. Names are printed in logs, tables and tab-separated output.

use super::{error::Result, text::check_decoded, value::Value};

const MAX_NAME: usize = 255;

pub(super) fn check_name(name: &str) -> Result<&str, String> {
    match name.is_empty() || name.len() > MAX_NAME || name.contains(char::is_control) {
        true => Err(format!("a name is 1 to {MAX_NAME} bytes with no control characters")),
        false => Ok(check_decoded(name)?),
    }
}

pub(crate) fn parse_zone(text: &str) -> Result<String, String> {
    check_name(text.trim()).map(str::to_owned)
}

pub(super) fn zone(value: Value<'_>) -> Result<String> {
    parse_zone(value.string()?).map_err(|cause| value.error(cause))
}
