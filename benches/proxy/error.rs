//! Any failure ends the run, so an error is only ever printed.

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;
