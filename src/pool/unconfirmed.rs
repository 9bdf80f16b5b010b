//! Writes that failed on a connection may still be applied, after later ones. Until that can no longer
//! happen their keys are *unconfirmed*, and are not served even if they have been deleted since.

use std::sync::{Arc, Weak};

/// The writes of one failed connection.
#[derive(Clone, Debug)]
pub struct Unconfirmed(Weak<()>);

/// Drop it when the writes can no longer land.
pub struct Guard {
    _alive: Arc<()>,
}

impl Unconfirmed {
    pub fn new() -> (Self, Guard) {
        let alive = Arc::new(());
        (Self(Arc::downgrade(&alive)), Guard { _alive: alive })
    }

    pub(super) fn may_land(&self) -> bool {
        self.0.strong_count() > 0
    }
}
