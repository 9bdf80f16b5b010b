//! The order in which servers stand in for a key's owner. Each appears once, and nothing is allocated.

use super::{
    MAX_SERVERS, circle::Walk, modula::Modula, positional::StandIns, rendezvous::Rendezvous,
};

pub(super) enum Order<'a> {
    Clockwise(Walk<'a>),
    Modula(&'a Modula, u32),
    Rendezvous(&'a Rendezvous, &'a [u8]),
    Positional(StandIns<'a>),
}

pub(super) struct Failover<'a> {
    order: Order<'a>,
    /// One bit for each server already given.
    given: [u64; MAX_SERVERS / 64],
    remaining: usize,
}

impl<'a> Failover<'a> {
    pub fn new(order: Order<'a>, servers: usize) -> Self {
        Self { order, given: [0; _], remaining: servers }
    }
}

impl Iterator for Failover<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        self.remaining = self.remaining.checked_sub(1)?;
        let is_new = |server: usize| self.given[server / 64] & 1 << (server % 64) == 0;
        let server = match &mut self.order {
            Order::Clockwise(walk) => walk.find(|&server| is_new(server)),
            Order::Modula(modula, hash) => modula.best(*hash, is_new),
            Order::Rendezvous(rendezvous, key) => rendezvous.best(key, is_new),
            Order::Positional(stand_ins) => stand_ins.best(is_new),
        }?;
        self.given[server / 64] |= 1 << (server % 64);
        Some(server)
    }
}
