//! The promises of format version 1, checked against what that release did.
//!
//! Each test describes what this build does as facts, and every fact in its record in `tests/formats/1` must be
//! among them. So an addition passes, and a removal, a rename or a changed answer fails.

mod admin;
mod command_line;
mod examples;
mod folder;
mod lease;
mod library;
mod log;
mod metrics;
mod placements;
mod record;
mod scene;
mod stats;
mod status;
