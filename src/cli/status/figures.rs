//! How the reports write their figures.

use std::time::Duration;

use bytesize::ByteSize;

use crate::admin::status::printable;

/// In place of a figure that has nothing to go on.
pub const NOTHING: &str = "-";

pub fn rate(per_second: f64) -> String {
    let decimals = usize::from(per_second > 0.0 && per_second < 10.0);
    format!("{per_second:.decimals$}")
}

pub fn size(bytes: f64) -> String {
    ByteSize::b(bytes as u64).to_string()
}

pub fn latency(seconds: Option<f64>) -> String {
    seconds.map_or(NOTHING.into(), |seconds| format!("{:.2}ms", seconds * 1e3))
}

pub fn duration(seconds: u64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(seconds))
}

/// A cell for text that may be missing.
pub fn text(text: Option<&String>) -> String {
    printable(text.map_or(NOTHING, String::as_str))
}
