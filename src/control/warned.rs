//! Keeps a trouble that lasts from being logged more than once.

use std::{cell::RefCell, collections::BTreeSet};

#[derive(Default)]
pub struct Warned(RefCell<BTreeSet<&'static str>>);

impl Warned {
    /// Returns whether the log has yet to tell of `trouble`, and takes it that it now will.
    pub fn is_first(&self, trouble: &'static str) -> bool {
        self.0.borrow_mut().insert(trouble)
    }
}
