//! Sends one of a session's requests the way that its route says.

use std::{cell::RefCell, time::Instant};

use super::{
    budget::MemoryPressure,
    client::Client,
    frontend::LocalFrontend,
    hot::{HotCache, Lookup},
    in_flight::{InFlight, RouteKind},
    procedures::Procedures,
    replies::Replies,
    router::Router,
    tag::{Completion, Tag, Ticket},
    upstreams::Upstreams,
};
use crate::{
    net::Inbox,
    pool::Topology,
    protocol::{Command, Failure, Needs, Outcome, Reply, Style},
    request::{NextPlace, Route},
};

/// Borrowed piece by piece, because the command still lies in `inbox`.
pub struct Sender<'a> {
    pub client: &'a Client,
    pub ticket: Ticket,
    pub replies: &'a mut Replies,
    pub in_flight: &'a mut InFlight,
    pub inbox: &'a Inbox,
    pub frontend: &'a LocalFrontend,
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
                self.send_to(position, command, Tag::Direct(ticket), RouteKind::Direct)
            }
            Route::FallThrough(position, progress) if !progress.is_moving() => {
                self.send_to(
                    position,
                    command,
                    Tag::FallThrough(ticket, progress),
                    RouteKind::AnyCopy,
                );
            }
            Route::FallThrough(position, progress) => {
                let topology = self.router.topology();
                self.fall_through(command, topology, Ok((position, progress)));
            }
            Route::Procedure { .. } => {
                self.procedures.start(&self.router.handle, command.into(), ticket);
                self.in_flight.begin(RouteKind::Procedure, key, self.frontend);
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
        pressure: MemoryPressure,
        room: &mut Vec<u8>,
    ) -> bool {
        let (key, ticket, router) = (command.key, self.ticket, self.router);
        if let (Route::Direct(position), true) = (route, command.op.effect().writes()) {
            self.send_to(position, command, Tag::Write(ticket), RouteKind::Write);
            return true;
        }
        let mut cache = cache.borrow_mut();
        let lookup = match (Needs::of(command, style), route) {
            (_, Route::Miss | Route::NoServer) => Lookup::Pass,
            (Some(needs), _) if !self.in_flight.may_be_ahead(key) => {
                cache.look_up(key, needs, ticket, pressure, &router.pool.invalidations)
            }
            (None, Route::Direct(_) | Route::FallThrough(..)) if cache.has(key) => {
                self.in_flight.note_fetch(key);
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
                snapshot.answer(command, room, |completion| {
                    let completion = Completion { is_absorbed: true, ..completion };
                    record(self.replies, ticket.number, &completion, MemoryPressure::Low, router);
                });
                return false;
            }
            Lookup::Joined => false,
            Lookup::First(load) => {
                self.procedures.load(&router.handle, load, ticket);
                true
            }
        };
        self.in_flight.begin(RouteKind::Load, key, self.frontend);
        is_first
    }

    #[inline(always)]
    fn send_to(mut self, position: usize, command: &Command<'_>, tag: Tag, kind: RouteKind) {
        let Some(upstream) = self.router.upstream(position, self.ticket.session) else {
            return self.end(command, Outcome::Failed(Failure::Ejected));
        };
        match self.upstreams.send(upstream, command, self.inbox, tag, self.now) {
            Ok(()) => self.in_flight.begin(kind, command.key, self.frontend),
            Err(reply) => self.end(command, Outcome::refused(&reply)),
        }
    }

    /// Sends a read to its next place by the `topology` that routed it, or ends it if there is none.
    #[inline(never)]
    pub fn fall_through(mut self, command: &Command<'_>, topology: &Topology, mut next: NextPlace) {
        let (key, ticket, router) = (command.key, self.ticket, self.router);
        loop {
            let (position, progress) = match next {
                Ok(next) => next,
                Err(failure) => {
                    return self.end(command, failure.map_or(Outcome::Miss, Outcome::Failed));
                }
            };
            // There is none if the server has been ejected, or has left, since the read began.
            if let Some(upstream) = router.upstream_by(topology, position, ticket.session) {
                let tag = Tag::FallThrough(ticket, progress);
                let Err(reply) = self.upstreams.send(upstream, command, self.inbox, tag, self.now)
                else {
                    return self.in_flight.begin(RouteKind::of(progress), key, self.frontend);
                };
                // The server is too old for this command.
                let refused = Outcome::refused(&reply);
                if progress.onward(&router.pool, key, refused).is_none() {
                    return self.end(command, refused);
                }
            }
            next = progress.next(&router.pool, topology, key);
        }
    }

    #[inline(always)]
    pub fn end(&mut self, command: &Command<'_>, outcome: Outcome<'_>) {
        let completion = Completion::of(command.key, outcome);
        if self.router.pool.diagnostics.wants(outcome, 0) {
            self.client.report(self.replies, self.ticket.number, &completion, self.router);
        }
        record(self.replies, self.ticket.number, &completion, MemoryPressure::Low, self.router);
    }
}

/// Fills a request's reply slot, and counts how it ended.
#[inline]
pub fn record(
    replies: &mut Replies,
    number: u32,
    completion: &Completion<'_>,
    pressure: MemoryPressure,
    router: &Router,
) {
    if let Some(filled) = replies.fill(number, completion, router.failures_miss, pressure) {
        router.note_end(completion, &filled);
    }
}
