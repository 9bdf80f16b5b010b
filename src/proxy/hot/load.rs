//! One request to a server for a hot key, and the reads that wait for it.

use std::{cell::RefCell, rc::Rc, time::Instant};

use super::Snapshot;
use crate::{
    pool::Stamp,
    protocol::{Error, KeyBuf, Needs},
    proxy::tag::Ticket,
    request::{self, Transport},
};

pub struct Load {
    pub key: KeyBuf,
    /// A read may join only while this is still the key's stamp. Then no write has been acknowledged that the server
    /// might have taken after this request.
    pub stamp: Stamp,
    pub asked: Instant,
    pub has_true_cas: bool,
    pub readers: RefCell<Vec<Reader>>,
}

#[derive(Clone, Copy)]
pub struct Reader {
    pub ticket: Ticket,
    pub needs: Needs,
    /// The load was made for its sake.
    pub is_first: bool,
}

/// A load that has ended.
pub struct Loaded {
    pub router: u32,
    pub load: Rc<Load>,
    pub result: Result<Snapshot, Error>,
}

impl Load {
    pub async fn run(self: Rc<Self>, io: &impl Transport, router: u32) -> Loaded {
        let item = request::load(io, self.key.as_key(), self.has_true_cas).await;
        let result = item.map(|item| Snapshot { item, stamp: self.stamp, asked: self.asked });
        Loaded { router, load: self, result }
    }
}
