//! The settings of the admin port.

use std::time::Duration;

use super::address::Address;
use crate::config::location::Location;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AdminConfig {
    pub listen: Address,
    pub listen_at: Location,
    /// Whether the admin port and the log may show keys.
    pub hot_keys: bool,
    /// A request that takes this long is kept for `mcring status --slow`.
    pub slow_request: Duration,
}

impl AdminConfig {
    pub const SLOW_REQUEST: Duration = Duration::from_millis(50);

    /// The default settings, for a port on `listen`.
    pub(in crate::config) fn new(listen: Address, listen_at: Location) -> Self {
        Self { listen, listen_at, hot_keys: false, slow_request: Self::SLOW_REQUEST }
    }
}
