//! Starts one of a session's requests: chooses its pool, takes its reply slot, and hands it to a `Sender`.

use std::time::Instant;

use super::{
    budget::MemoryPressure,
    client::Client,
    frontend::View,
    handle::MirroredRead,
    in_flight::{InFlight, RouteKind},
    procedures::Procedures,
    replies::Replies,
    router::Router,
    sender::Sender,
    slot::ReplyBuffers,
    tag::{Tag, Ticket},
    upstreams::Upstreams,
};
use crate::{
    net::Inbox,
    pool::routing::{Destination, Target},
    protocol::{Command, Limits, Needs, Outcome, Reply, Style},
    request::Route,
};

/// Borrowed piece by piece, because the command still lies in `inbox`.
pub struct Starter<'a> {
    pub client: &'a Client,
    pub replies: &'a mut Replies,
    pub in_flight: &'a mut InFlight,
    pub inbox: &'a Inbox,
    pub view: View<'a>,
    pub upstreams: &'a mut Upstreams,
    pub procedures: &'a mut Procedures,
    pub reply_buffers: &'a mut ReplyBuffers,
    pub pressure: MemoryPressure,
    pub now: Instant,
}

pub enum Started {
    Yes,
    /// Yes, and it must end before another starts.
    Alone,
    /// It has to wait for a request that is under way.
    NotYet,
    /// Its pool has a newer topology than this worker has seen.
    Outdated,
    /// Its value is too large for its pool, so it is to be read again with that pool's limits.
    TooLarge(Limits),
}

impl<'a> Starter<'a> {
    #[inline(always)]
    pub fn start(mut self, command: &Command<'_>, style: Style, preset: &[u8]) -> Started {
        if let Some(destination) = self.view.destination(command.key) {
            return self.start_routed(destination, command, style, preset);
        }
        let (home, route) = (self.view.home, self.view.home.route(command));
        if self.must_wait(command, style, route) {
            return Started::NotYet;
        }
        let number = self.open(home, command, style, preset);
        self.send(home, number, command, style, route);
        Started::Yes
    }

    #[inline(always)]
    fn must_wait(&self, command: &Command<'_>, style: Style, route: Route) -> bool {
        self.in_flight.must_wait(route, command.key)
            || (self.in_flight.may_be_loading(command.key) && Needs::of(command, style).is_none())
    }

    /// Returns false if the pool's hot keys have absorbed it.
    #[inline(always)]
    fn send(
        &mut self,
        router: &Router,
        number: u32,
        command: &Command<'_>,
        style: Style,
        route: Route,
    ) -> bool {
        let Some(cache) = &router.hot else {
            self.sender(router, number).send(command, route);
            return true;
        };
        let (mut room, pressure) = (self.reply_buffers.take_text(), self.pressure);
        let is_sent = self
            .sender(router, number)
            .send_or_absorb(cache, command, style, route, pressure, &mut room);
        self.reply_buffers.give_text(room);
        is_sent
    }

    /// Out of line, so that it adds no code to the path of a listener with no routes.
    #[inline(never)]
    fn start_routed(
        &mut self,
        destination: &Destination,
        given: &Command<'_>,
        style: Style,
        preset: &[u8],
    ) -> Started {
        let (mut stripped, writes) = (None, given.op.effect().writes());
        let (target, router, command) = match self.aim(destination, given, &mut stripped) {
            Ok(aimed) => aimed,
            Err(refusal) => {
                let number = self.open(self.view.home, given, style, preset);
                let outcome = if writes { Outcome::refused(refusal) } else { Outcome::Miss };
                self.sender(self.view.home, number).end(given, outcome);
                return Started::Yes;
            }
        };
        if router.is_outdated() {
            return Started::Outdated;
        }
        if command.value_len() > router.limits.max_value_size {
            return Started::TooLarge(router.limits);
        }
        let mut route = router.route(command);
        let fans_out = writes
            && route != Route::Reserved
            && destination.followers.iter().any(|it| it.key_for(given.key).is_some());
        if let (true, Route::Direct(_)) = (fans_out, route) {
            route = Route::Procedure { is_heavy: false };
        }
        if self.must_wait(command, style, route) {
            return Started::NotYet;
        }
        let number = self.open(router, command, style, preset);
        self.replies.note_prefix(number, given.key, target.item.strip);
        if fans_out {
            let ticket = Ticket { session: self.client.id, number, router: router.handle.router };
            let (routed, followers) = (&self.view.frontend.routed, &destination.followers);
            self.procedures.fan_out(
                &router.handle,
                command.into(),
                given.key,
                followers,
                routed,
                ticket,
            );
            self.in_flight.begin(RouteKind::Procedure, command.key, self.view.frontend);
        } else if self.send(router, number, command, style, route)
            && let Some((mirror, share)) = target.mirror
            && !writes
            && share.has(command.key)
        {
            self.mirror(mirror, command);
        }
        match (destination.read, destination.write) {
            (Some(read), Some(write)) if read.item == write.item => Started::Yes,
            // Reads and writes go to different pools, and only their keys can keep them in order.
            (Some(read), Some(write)) if read.item.strip != write.item.strip => Started::Alone,
            _ => {
                if !writes && self.in_flight.pinned().is_some() {
                    self.in_flight.note_read(command.key);
                }
                Started::Yes
            }
        }
    }

    /// Sends a read again, whose reply was deferred. The routes may have changed since.
    pub fn resume(mut self, number: u32, given: &Command<'_>) {
        let (mut stripped, home) = (None, self.view.home);
        let Some(destination) = self.view.destination(given.key) else {
            return self.sender(home, number).send(given, home.route(given));
        };
        let Ok((target, router, command)) = self.aim(destination, given, &mut stripped) else {
            return self.sender(home, number).end(given, Outcome::Miss);
        };
        self.replies.note_prefix(number, given.key, target.item.strip);
        self.sender(router, number).send(command, router.route(command));
        if self.in_flight.pinned().is_some() {
            self.in_flight.note_read(command.key);
        }
    }

    /// The pool that answers a command, and the command as that is sent it. The error is what a write is told.
    #[inline(always)]
    fn aim<'d, 'c, 'k>(
        &self,
        destination: &'d Destination,
        given: &'c Command<'k>,
        stripped: &'c mut Option<Command<'k>>,
    ) -> Result<(&'d Target, &'a Router, &'c Command<'k>), &'static Reply<'static>> {
        let target = destination.target(given.op.effect()).ok_or(&Reply::NO_SUCH_POOL)?;
        let router = self.view.router_of(target.item.pool).ok_or(&Reply::NO_SUCH_POOL)?;
        let command = match target.item.strip {
            0 => given,
            strip => stripped.insert(given.without_prefix(strip).ok_or(&Reply::ONLY_A_PREFIX)?),
        };
        Ok((target, router, command))
    }

    /// Sends a read to the first server that the mirror would ask, and lets the reply go.
    fn mirror(&mut self, pool: usize, read: &Command<'_>) {
        let Some(router) = self.view.router_of(pool).filter(|_| !read.key.is_reserved()) else {
            return;
        };
        let position = match router.route(read) {
            Route::Direct(position) | Route::FallThrough(position, _) => Some(position),
            Route::Procedure { .. } => {
                router.topology().places(read.key).target().map(|it| it.position)
            }
            Route::Miss | Route::NoServer | Route::Reserved => None,
        };
        let upstream = position.and_then(|position| router.upstream(position, self.client.id));
        let is_sent = upstream.zip(MirroredRead::begin(&router.handle)).is_some_and(|(to, tag)| {
            self.upstreams.send(to, read, self.inbox, Tag::Mirror(tag), self.now).is_ok()
        });
        router.stats().copies.commands[read.op.index()].add(1);
        if !is_sent {
            router.pool.backlog.count_dropped();
        }
    }

    /// Returns the number of the reply slot.
    #[inline(always)]
    fn open(&mut self, router: &Router, command: &Command<'_>, style: Style, preset: &[u8]) -> u32 {
        router.stats().commands[command.op.index()].add(1);
        let number = self.replies.open(Some(command), style, preset, self.reply_buffers);
        if style == Style::TooLarge {
            self.client.refuse_value(self.replies, number, command.key, preset, router);
        }
        number
    }

    #[inline(always)]
    pub fn sender<'s>(&'s mut self, router: &'s Router, number: u32) -> Sender<'s> {
        let Self { client, replies, in_flight, inbox, view, upstreams, procedures, now, .. } = self;
        let ticket = Ticket { session: client.id, number, router: router.handle.router };
        Sender {
            client,
            ticket,
            replies,
            in_flight,
            inbox,
            frontend: view.frontend,
            router,
            upstreams,
            procedures,
            now: *now,
        }
    }
}
