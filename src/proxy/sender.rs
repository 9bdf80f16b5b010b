//! Sends one of a session's requests the way that its route says.

use std::{cell::RefCell, time::Instant};

use super::{
    budget::Crowding,
    client::Client,
    front::Front,
    hot::{HotCache, Lookup},
    procedures::Procedures,
    replies::Replies,
    router::Router,
    tag::{Ending, Tag, Ticket},
    underway::{Underway, Way},
    upstreams::Upstreams,
};
use crate::{
    net::Inbox,
    pool::Topology,
    protocol::{Command, Failure, Needs, Outcome, Reply, Style},
    request::{Next, Route},
};

/// Borrowed piece by piece, because the command still lies in `source`.
pub struct Sender<'a> {
    pub client: &'a Client,
    pub ticket: Ticket,
    pub replies: &'a mut Replies,
    pub underway: &'a mut Underway,
    pub source: &'a Inbox,
    pub front: &'a Front,
    pub router: &'a Router,
    pub upstreams: &'a mut Upstreams,
    pub procedures: &'a mut Procedures,
    pub now: Instant,
}

impl Sender<'_> {
    #[inline(always)]
    pub fn send(mut self, command: &Command<'_>, route: Route) {
        let (key, ticket) = (command.key, self.ticket);
        match route {
            Route::Direct(position) => {
                self.send_to(position, command, Tag::Direct(ticket), Way::Direct)
            }
            Route::FallThrough(position, look) if !look.is_moving() => {
                self.send_to(position, command, Tag::FallThrough(ticket, look), Way::AnyCopy);
            }
            Route::FallThrough(position, look) => {
                let topology = self.router.topology();
                self.look(command, topology, Ok((position, look)));
            }
            Route::Procedure { .. } => {
                self.procedures.start(&self.router.lease, command.into(), ticket);
                self.underway.begin(Way::Procedure, key, self.front);
            }
            Route::Miss => self.end(command, Outcome::Miss),
            Route::NoServer => self.end(command, Outcome::Failed(Failure::Ejected)),
            Route::Reserved => self.end(command, Outcome::refused(&Reply::RESERVED_KEY)),
        }
    }

    /// The same in a pool that has hot keys. Returns whether a server is asked for this request's sake.
    #[inline(never)]
    pub fn send_or_absorb(
        self,
        cache: &RefCell<HotCache>,
        command: &Command<'_>,
        style: Style,
        route: Route,
        crowding: Crowding,
        room: &mut Vec<u8>,
    ) -> bool {
        let (key, ticket, router) = (command.key, self.ticket, self.router);
        if let (Route::Direct(position), true) = (route, command.op.effect().writes()) {
            self.send_to(position, command, Tag::Write(ticket), Way::Write);
            return true;
        }
        let mut cache = cache.borrow_mut();
        let lookup = match (Needs::of(command, style), route) {
            (_, Route::Miss | Route::NoServer) => Lookup::Pass,
            (Some(needs), _) if !self.underway.may_be_ahead(key) => {
                cache.look_up(key, needs, ticket, crowding, &router.pool.invalidations)
            }
            (None, Route::Direct(_) | Route::FallThrough(..)) if cache.has(key) => {
                self.underway.note_fetch(key);
                Lookup::Pass
            }
            _ => Lookup::Pass,
        };
        let is_first = match lookup {
            Lookup::Pass => {
                drop(cache);
                self.send(command, route);
                return true;
            }
            Lookup::Found(snapshot) => {
                snapshot.answer(command, room, |ending| {
                    let ending = Ending { is_absorbed: true, ..ending };
                    record(self.replies, ticket.number, &ending, Crowding::Roomy, router);
                });
                return false;
            }
            Lookup::Joined => false,
            Lookup::First(load) => {
                self.procedures.load(&router.lease, load, ticket);
                true
            }
        };
        self.underway.begin(Way::Load, key, self.front);
        is_first
    }

    #[inline(always)]
    fn send_to(mut self, position: usize, command: &Command<'_>, tag: Tag, way: Way) {
        let Some(upstream) = self.router.upstream(position, self.ticket.session) else {
            return self.end(command, Outcome::Failed(Failure::Ejected));
        };
        match self.upstreams.send(upstream, command, self.source, tag, self.now) {
            Ok(()) => self.underway.begin(way, command.key, self.front),
            Err(reply) => self.end(command, Outcome::refused(&reply)),
        }
    }

    /// Sends a read to its next place by the `topology` that routed it, or ends it if there is none.
    #[inline(never)]
    pub fn look(mut self, command: &Command<'_>, topology: &Topology, mut next: Next) {
        let (key, ticket, router) = (command.key, self.ticket, self.router);
        loop {
            let (position, look) = match next {
                Ok(next) => next,
                Err(failure) => {
                    return self.end(command, failure.map_or(Outcome::Miss, Outcome::Failed));
                }
            };
            // There is none if the server has been ejected, or has left, since the read began.
            if let Some(upstream) = router.upstream_by(topology, position, ticket.session) {
                let tag = Tag::FallThrough(ticket, look);
                let Err(reply) = self.upstreams.send(upstream, command, self.source, tag, self.now)
                else {
                    return self.underway.begin(Way::of(look), key, self.front);
                };
                // The server is too old for this command.
                let refused = Outcome::refused(&reply);
                if look.onward(&router.pool, key, refused).is_none() {
                    return self.end(command, refused);
                }
            }
            next = look.next(&router.pool, topology, key);
        }
    }

    #[inline(always)]
    pub fn end(&mut self, command: &Command<'_>, outcome: Outcome<'_>) {
        let ending = Ending::of(command.key, outcome);
        if self.router.pool.diagnostics.wants(outcome, 0) {
            self.client.report(self.replies, self.ticket.number, &ending, self.router);
        }
        record(self.replies, self.ticket.number, &ending, Crowding::Roomy, self.router);
    }
}

/// Fills a request's reply slot, and counts how it ended.
#[inline]
pub fn record(
    replies: &mut Replies,
    number: u32,
    ending: &Ending<'_>,
    crowding: Crowding,
    router: &Router,
) {
    if let Some(filled) = replies.fill(number, ending, router.failures_miss, crowding) {
        router.note_end(ending, &filled);
    }
}
