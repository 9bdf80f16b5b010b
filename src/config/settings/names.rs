//! What may name a pool, a server, a fleet or a zone. Names are printed in logs, tables and tab-separated output.

use super::policies::FleetConfig;
use crate::config::{error::Result, text::check_decoded};

const MAX_NAME: usize = 255;

pub(crate) fn check_name(name: &str) -> Result<&str, String> {
    match name.is_empty() || name.len() > MAX_NAME || name.contains(char::is_control) {
        true => Err(format!("a name is 1 to {MAX_NAME} bytes with no control characters")),
        false => Ok(check_decoded(name)?),
    }
}

pub(crate) fn parse_zone(text: &str) -> Result<String, String> {
    check_name(text.trim()).map(str::to_owned)
}

/// A flag cannot tell a boolean from a name, and a file may quote one, so `true` and `false` are never names.
pub(crate) fn parse_fleet(text: &str) -> Result<FleetConfig, String> {
    let text = text.trim();
    Ok(match text.to_lowercase().parse() {
        Ok(true) => FleetConfig::Unnamed,
        Ok(false) => FleetConfig::Off,
        Err(_) => FleetConfig::Named(check_name(text)?.to_owned()),
    })
}
