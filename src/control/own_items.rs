//! How many of a server's items are the proxies' own. They are left out of `curr_items`, and do not keep a server
//! from counting as empty. Those that come and go with writes, such as hints and locks, are not counted.

use std::cell::Cell;

/// Each is kept by the job that writes those items, as of when it last asked the server.
#[derive(Default)]
pub struct OwnItems {
    /// Notices, their stamps, and the counters of proxies.
    pub of_sync: Cell<u64>,
    pub has_alone_marker: Cell<bool>,
    pub has_routes: Cell<bool>,
    pub has_fill: Cell<bool>,
}

impl OwnItems {
    pub fn count(&self) -> u64 {
        let single = [&self.has_alone_marker, &self.has_routes, &self.has_fill];
        self.of_sync.get() + single.iter().filter(|has| has.get()).count() as u64
    }
}
