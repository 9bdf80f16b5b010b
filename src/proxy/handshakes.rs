//! The clients, of all pools, that have yet to finish their handshake or login.
//!
//! They count towards the limit on clients. At the limit the one that has waited longest is cancelled, so
//! connections that never log in cannot keep out those that would.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
};

use tokio_util::sync::CancellationToken;

#[derive(Default)]
pub struct Handshakes {
    /// By order of arrival.
    open: RefCell<BTreeMap<u64, CancellationToken>>,
    arrivals: Cell<u64>,
}

/// One client's, which can be cancelled until this is dropped.
pub(super) struct Handshake {
    all: Rc<Handshakes>,
    number: u64,
    pub cancelled: CancellationToken,
}

impl Handshakes {
    pub(super) fn begin(self: &Rc<Self>) -> Handshake {
        let (number, cancelled) = (self.arrivals.get(), CancellationToken::new());
        self.arrivals.set(number + 1);
        self.open.borrow_mut().insert(number, cancelled.clone());
        Handshake { all: self.clone(), number, cancelled }
    }

    /// Returns false if there is none.
    pub(super) fn cancel_oldest(&self) -> bool {
        let oldest = self.open.borrow_mut().pop_first();
        oldest.map(|(_, token)| token.cancel()).is_some()
    }
}

impl Drop for Handshake {
    fn drop(&mut self) {
        self.all.open.borrow_mut().remove(&self.number);
    }
}
