//! One client: reads its requests, sends each on its way, and writes the replies in order.
//!
//! New routes or a new topology may send a key another way, so the session first waits for all that it has under way.

use std::io;

use super::{
    admission::Admission,
    budget::MemoryPressure,
    client::Client,
    context::Context,
    frontend::{LocalFrontend, View},
    hot::{Loaded, Reader},
    in_flight::{InFlight, RouteKind},
    input::Input,
    misses::Miss,
    replies::Replies,
    router::Router,
    sender::record,
    starter::{Started, Starter},
    stats,
    tag::{Completion, Ticket},
};
use crate::{
    net::{LARGE, Outbox, Stream},
    protocol::{self, Error, Key, Limits, Outcome, Refusal, Request, Step, Style},
    request::{Onward, Route},
    telemetry::Load,
};

/// The most requests in one turn, for those that take no room in the window.
const TURN: usize = 2048;

pub struct Session {
    pub client: Client,
    /// Among the worker's frontends. As a `u32` it shares a word with the flags.
    frontend: u32,
    /// `None` once closed. The session stays until the servers owe it nothing.
    stream: Option<Stream>,
    input: Input,
    replies: Replies,
    /// What the socket would not take.
    unsent: Option<Box<Outbox>>,
    /// Of the frontend, when the pending requests were routed.
    version: u64,
    in_flight: InFlight,
    /// The pending request must end before another starts.
    alone: bool,
    /// The figures for the `stats` that is next in the inbox have been sent for.
    has_asked_servers: bool,
    /// It is in the worker's list of sessions to read, or to write.
    pub to_read: bool,
    pub to_write: bool,
    /// What the budget has it down for.
    pub charged: usize,
    _admission: Admission,
}

impl Session {
    pub fn new(
        client: Client,
        frontend: usize,
        stream: Stream,
        admission: Admission,
        replies: Replies,
    ) -> Self {
        Self {
            client,
            frontend: frontend as u32,
            stream: Some(stream),
            input: Input::new(),
            replies,
            unsent: None,
            version: 0,
            in_flight: InFlight::default(),
            alone: false,
            has_asked_servers: false,
            to_read: false,
            to_write: false,
            charged: 0,
            _admission: admission,
        }
    }

    #[inline]
    pub fn frontend(&self) -> usize {
        self.frontend as usize
    }

    pub fn notify_readable(&mut self, hung_up: bool) {
        self.input.notify_readable(hung_up);
    }

    /// Reads once, if the last read is used up. Follow it with [`Session::dispatch`].
    #[inline(always)]
    pub fn read(&mut self, router: &Router, context: &mut Context) {
        if let Some(stream) = self.stream.as_mut().filter(|_| self.input.wants_read())
            && let Some(bytes) = self.input.read(stream, &mut context.read_buffer)
        {
            router.stats().bytes_read.add(bytes as u64);
            self.client.received += bytes as u64;
        }
    }

    /// Sends on the requests in the inbox, as far as the window allows. Returns whether it could go on at once.
    #[inline]
    pub fn dispatch(&mut self, view: View<'_>, context: &mut Context) -> bool {
        if self.replies.has_deferred() {
            self.resume(view, context);
        }
        let mut turn = TURN;
        while turn > 0
            && self.may_start(view.frontend, context)
            && self.dispatch_one(view, &view.frontend.limits, context)
        {
            turn -= 1;
        }
        self.input.inbox.settle(&mut context.read_buffer);
        // A client that is being drained may finish the request that it has begun.
        self.input.finished |= view.frontend.draining && self.input.is_between_requests();
        !self.input.finished && (turn == 0 || self.input.wants_read() || context.needs_refresh)
    }

    #[inline]
    fn may_start(&self, frontend: &LocalFrontend, context: &Context) -> bool {
        let is_next = self.input.may_have_request() && !self.replies.has_deferred();
        is_next && self.keeps_order(frontend) && self.replies.has_room(context.pressure)
    }

    #[inline]
    fn keeps_order(&self, frontend: &LocalFrontend) -> bool {
        self.replies.pending() == 0 || (self.version == frontend.version && !self.alone)
    }

    /// Asks again for the replies that were deferred, as far as the window allows.
    #[cold]
    fn resume(&mut self, view: View<'_>, context: &mut Context) {
        let mut room = Vec::new();
        while self.keeps_order(view.frontend)
            && let Some((number, command)) = self.replies.resume(context.pressure, &mut room)
        {
            self.version = view.frontend.version;
            self.starter(view, context).resume(number, &command);
        }
    }

    /// Sends on a read that its last answer has not ended. Its flags are put in `room`.
    pub fn continue_read(
        &mut self,
        Miss { ticket, kind, onward }: Miss,
        key: Key<'_>,
        view: View<'_>,
        context: &mut Context,
        room: &mut Vec<u8>,
    ) {
        if let Some(command) = self.replies.read_in(ticket.number, key, room)
            && let Some(pinned) = self.in_flight.pinned().cloned()
            && let Some((topology, router)) =
                pinned.topology(ticket.router).zip(view.router(ticket.router))
        {
            let mut starter = self.starter(view, context);
            let sender = starter.sender(router, ticket.number);
            match onward {
                Onward::After(progress) => sender.fall_through(
                    &command,
                    topology,
                    progress.next(&router.pool, topology, key),
                ),
                Onward::Locked => sender.send(&command, Route::Procedure { is_heavy: false }),
            }
        }
        self.in_flight.end(kind, key);
    }

    /// Ends a read that has waited for a load, or has it ask for itself if that cannot answer it.
    pub fn take_loaded(
        &mut self,
        Reader { ticket: Ticket { number, .. }, needs, is_first }: Reader,
        Loaded { load, result, .. }: &Loaded,
        router: &Router,
        context: &mut Context,
    ) {
        let (key, pressure, replies) = (load.key.as_key(), context.pressure, &mut self.replies);
        self.in_flight.end(RouteKind::Load, key);
        match result {
            Ok(snapshot) if snapshot.can_answer(needs, pressure) => {
                let [mut flags, mut room] = [(); 2].map(|()| context.reply_buffers.take_text());
                if let Some(read) = replies.read_in(number, key, &mut flags) {
                    snapshot.answer(&read, &mut room, |completion| {
                        let completion = Completion { is_absorbed: !is_first, ..completion };
                        record(replies, number, &completion, pressure, router);
                    });
                }
                [flags, room].into_iter().for_each(|text| context.reply_buffers.give_text(text));
            }
            Err(Error::Failed(failure)) => {
                let completion = Completion::of(key, Outcome::Failed(*failure));
                self.client.report(replies, number, &completion, router);
                record(replies, number, &completion, pressure, router);
            }
            Ok(_) | Err(Error::Refused(_)) => replies.put_back(number, key),
        }
    }

    /// It has requests on upstreams that a newer topology may have replaced.
    pub fn is_behind(&self, frontend: &LocalFrontend) -> bool {
        self.version != frontend.version && self.in_flight.pinned().is_some()
    }

    fn starter<'a>(&'a mut self, view: View<'a>, context: &'a mut Context) -> Starter<'a> {
        let Self { client, replies, in_flight, input: Input { inbox, .. }, .. } = self;
        let Context { upstreams, procedures, reply_buffers, pressure, now, .. } = context;
        Starter {
            client,
            replies,
            in_flight,
            inbox,
            view,
            upstreams,
            procedures,
            reply_buffers,
            pressure: *pressure,
            now: *now,
        }
    }

    #[cold]
    #[inline(never)]
    fn dispatch_again(&mut self, view: View<'_>, limits: Limits, context: &mut Context) -> bool {
        self.dispatch_one(view, &limits, context)
    }

    /// Returns false if the next request is incomplete or has to wait.
    #[inline(always)]
    fn dispatch_one(&mut self, view: View<'_>, limits: &Limits, context: &mut Context) -> bool {
        let Context {
            scratch,
            reply_buffers,
            upstreams,
            procedures,
            pressure,
            now,
            needs_refresh,
            ..
        } = context;
        // It is read where it lies: copying what has just been written stalls the processor.
        let Step { request, used, next } =
            &protocol::parse(self.input.parser, self.input.inbox.unread(), limits, scratch);
        let (used, idle, router) = (*used, self.replies.pending() == 0, view.home);
        let ticket =
            |number| Ticket { session: self.client.id, number, router: router.handle.router };
        (self.version, self.alone) = (view.frontend.version, false);
        match *request {
            Request::Forward { ref command, style, preset } => {
                let starter = Starter {
                    client: &self.client,
                    replies: &mut self.replies,
                    in_flight: &mut self.in_flight,
                    inbox: &self.input.inbox,
                    view,
                    upstreams,
                    procedures,
                    reply_buffers,
                    pressure: *pressure,
                    now: *now,
                };
                match starter.start(command, style, preset) {
                    Started::Yes => {}
                    Started::Alone => self.alone = true,
                    Started::NotYet => return false,
                    Started::Outdated => {
                        *needs_refresh = true;
                        return false;
                    }
                    Started::TooLarge(limits) => return self.dispatch_again(view, limits, context),
                }
            }
            Request::Incomplete { need } => {
                self.input.parser = *next;
                self.input.inbox.expect(need);
                self.input.starved = true;
                return false;
            }
            Request::Answer(reply) => self.replies.answer(reply, reply_buffers),
            Request::Refuse(refusal, reply) => {
                self.client.refuse(refusal, reply, router);
                self.replies.answer(reply, reply_buffers);
            }
            Request::ForbiddenFlush(reply) => {
                self.client.refuse_flush(reply, router, *now);
                self.replies.answer(reply, reply_buffers);
            }
            Request::Quit(reply) | Request::Close(reply) => {
                if matches!(request, Request::Close(_)) {
                    self.client.refuse(Refusal::Invalid, reply, router);
                }
                self.replies.answer(reply, reply_buffers);
                self.input.finished = true;
            }
            Request::Flush { .. } | Request::Stats { .. } if !idle => return false,
            Request::Flush { delay, style } => {
                self.client.log_flush(delay, router);
                let number = self.replies.open(None, style, b"", reply_buffers);
                procedures.flush(&view.frontend.routed, delay, ticket(number));
                self.alone = true;
            }
            Request::Stats { group, .. }
                if !self.has_asked_servers && stats::must_ask_servers(group, view) =>
            {
                // The request stays in the inbox, and is read again when they have come.
                let number = self.replies.open(None, Style::Preset, b"", reply_buffers);
                procedures.gather_stats(
                    &view.frontend.routed,
                    stats::source(group),
                    ticket(number),
                );
                (self.alone, self.has_asked_servers) = (true, true);
                return false;
            }
            Request::Stats { group, style } => {
                self.has_asked_servers = false;
                let mut reply = Vec::new();
                Style::write_stats(style, &stats::report(group, view), &mut reply);
                self.replies.answer(&reply, reply_buffers);
            }
        }
        self.input.parser = *next;
        self.input.inbox.consume(used);
        true
    }

    /// A request that went this `kind` has ended.
    #[inline]
    pub fn end(
        &mut self,
        number: u32,
        completion: &Completion<'_>,
        kind: RouteKind,
        pressure: MemoryPressure,
        router: &Router,
    ) {
        self.in_flight.end(kind, completion.key);
        record(&mut self.replies, number, completion, pressure, router);
    }

    /// Tells operators how the request in this slot went, or one step of it.
    pub fn report(&mut self, number: u32, completion: &Completion<'_>, router: &Router) {
        self.client.report(&mut self.replies, number, completion, router);
    }

    /// What the client has done since this was last asked.
    pub fn take_load(&mut self) -> Load {
        let (connections, held) = (self.is_open().into(), self.charged as u64);
        Load { connections, held, ..self.client.take_load(&self.replies) }
    }

    /// Writes the replies that are ready, in as few calls as it can.
    #[inline(always)]
    pub fn write(&mut self, router: &Router, context: &mut Context) -> io::Result<()> {
        let Some(stream) = &mut self.stream else { return Ok(()) };
        if let Some(unsent) = &mut self.unsent
            && !unsent.write_to(stream)?
        {
            return Ok(());
        }
        self.unsent = None;
        let Context { out, reply_buffers, .. } = context;
        loop {
            self.replies.gather(out, !self.input.starved, reply_buffers);
            if out.len() == 0 {
                break;
            }
            router.stats().bytes_written.add(out.len() as u64);
            self.client.sent += out.len() as u64;
            let (offered, written) = (out.len(), out.write_to(stream));
            self.replies.written(offered, matches!(written, Ok(true)));
            if !matches!(written, Ok(true)) {
                self.unsent = Some(Box::new(out.take_unsent()));
                return written.map(drop);
            }
        }
        if self.input.starved {
            self.replies.rest(reply_buffers);
        }
        Ok(())
    }

    /// It has a reply that the socket may take, or is to be closed.
    #[inline]
    pub fn has_news(&self) -> bool {
        !self.is_blocked() && (self.replies.is_next_ready() || self.is_done())
    }

    /// It has gained a large reply since it was last charged.
    #[inline]
    pub fn has_large_news(&self) -> bool {
        self.has_news() && self.held() >= self.charged + LARGE
    }

    /// Its requests that have not ended.
    pub fn pending(&self) -> usize {
        self.replies.pending()
    }

    pub fn is_on_this_core(&self) -> bool {
        self.stream.as_ref().is_some_and(Stream::was_fed_on_this_core)
    }

    pub fn is_blocked(&self) -> bool {
        self.unsent.is_some()
    }

    /// It has requests in its inbox that were waiting for replies to come or go.
    pub fn has_backlog(&self) -> bool {
        self.input.may_have_request() || self.replies.has_deferred()
    }

    /// It will ask for nothing more, and has been told everything.
    pub fn is_done(&self) -> bool {
        self.input.finished && self.replies.is_empty() && self.unsent.is_none()
    }

    /// Returns whether it was still open.
    pub fn close(&mut self) -> bool {
        self.replies.abandon();
        self.input.close();
        self.unsent = None;
        self.stream.take().is_some()
    }

    pub fn is_open(&self) -> bool {
        self.stream.is_some()
    }

    /// It is closed and no ticket names it.
    pub fn is_gone(&self) -> bool {
        self.stream.is_none() && self.replies.pending() == 0
    }

    #[inline]
    pub fn held(&self) -> usize {
        self.input.inbox.held()
            + self.replies.held()
            + self.unsent.as_ref().map_or(0, |unsent| unsent.len())
    }
}
