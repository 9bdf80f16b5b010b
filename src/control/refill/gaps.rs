//! What this proxy knows that one server lacks, and has yet to refill.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
};

use crate::protocol::KeyBuf;

/// Past this many keys, it is about as quick to go through the other servers' listings.
const LIMIT: usize = 50_000;

#[derive(Default)]
pub struct Gaps {
    keys: RefCell<BTreeSet<KeyBuf>>,
    /// The keys did not fit, so the server is refilled as if it were empty.
    pub overflowed: Cell<bool>,
    /// Some work of this proxy's has the server.
    pub is_taken: Cell<bool>,
}

impl Gaps {
    pub fn add(&self, key: &KeyBuf) {
        let mut keys = self.keys.borrow_mut();
        if keys.len() == LIMIT {
            keys.clear();
            self.overflowed.set(true);
        }
        if !self.overflowed.get() {
            keys.insert(key.clone());
        }
    }

    pub fn take(&self) -> BTreeSet<KeyBuf> {
        self.keys.take()
    }

    pub fn len(&self) -> usize {
        self.keys.borrow().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0 && !self.overflowed.get()
    }
}
