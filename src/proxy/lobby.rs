//! The clients, of all pools, that have yet to finish their handshake or login.
//!
//! They count towards the limit on clients. At the limit the one that has waited longest gives up its
//! seat, so connections that never log in cannot keep out those that would.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
};

use tokio_util::sync::CancellationToken;

#[derive(Default)]
pub struct Lobby {
    /// By order of arrival.
    seats: RefCell<BTreeMap<u64, CancellationToken>>,
    arrivals: Cell<u64>,
}

/// One client's place, until it is dropped.
pub(super) struct Seat {
    lobby: Rc<Lobby>,
    number: u64,
    pub lost: CancellationToken,
}

impl Lobby {
    pub(super) fn seat(self: &Rc<Self>) -> Seat {
        let (number, lost) = (self.arrivals.get(), CancellationToken::new());
        self.arrivals.set(number + 1);
        self.seats.borrow_mut().insert(number, lost.clone());
        Seat { lobby: self.clone(), number, lost }
    }

    pub(super) fn seated(&self) -> usize {
        self.seats.borrow().len()
    }

    /// Returns false if nobody is waiting.
    pub(super) fn unseat_oldest(&self) -> bool {
        let oldest = self.seats.borrow_mut().pop_first();
        oldest.map(|(_, lost)| lost.cancel()).is_some()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.lobby.seats.borrow_mut().remove(&self.number);
    }
}
