//! One client: reads its requests, sends each on its way, and writes the replies in order.
//!
//! Requests for one key stay in order because they take one way: the same connection, or the key's queue
//! on the detour. When the way could change, the session first waits for what it has under way.

use std::{io, time::Instant};

use super::{
    budget::Crowding,
    replies::{Ending, Replies, Ticket},
    router::{Hold, Router, Way},
    stats,
    upstreams::Upstreams,
    worker::Context,
};
use crate::{
    config::ReadErrors,
    net::{Inbox, Outbox, Stream},
    protocol::{Command, Outcome, Parser, Refusal, Request, Step, Style},
};

/// The most requests in one turn, for those that take no room in the window.
const TURN: usize = 2048;

pub struct Session {
    id: u32,
    pub router: usize,
    /// `None` once closed. The session stays until the servers owe it nothing.
    stream: Option<Stream>,
    inbox: Inbox,
    parser: Parser,
    replies: Replies,
    /// What the socket would not take.
    unsent: Option<Box<Outbox>>,
    /// The view by which the pending requests were routed.
    view: u64,
    direct: Direct,
    /// The pending request must end before another starts.
    alone: bool,
    /// The figures for the `stats` that is next in the inbox have been sent for.
    has_figures: bool,
    /// The inbox has no whole request.
    starved: bool,
    /// No more requests will be taken.
    finished: bool,
    readable: bool,
    /// The end of the stream is waiting, and no further event will say so.
    hung_up: bool,
    /// It is in the worker's list of sessions to read, or to write.
    pub to_read: bool,
    pub to_write: bool,
    /// What the budget has it down for.
    pub charged: usize,
}

impl Session {
    pub fn new(id: u32, router: usize, stream: Stream, replies: Replies) -> Self {
        Self {
            id,
            router,
            stream: Some(stream),
            inbox: Inbox::default(),
            parser: Parser::default(),
            replies,
            unsent: None,
            view: 0,
            direct: Direct::default(),
            alone: false,
            has_figures: false,
            starved: true,
            finished: false,
            readable: true,
            hung_up: false,
            to_read: false,
            to_write: false,
            charged: 0,
        }
    }

    pub fn notify_readable(&mut self, hung_up: bool) {
        self.readable = true;
        self.hung_up |= hung_up;
    }

    /// Reads once, if the last read is used up. Follow it with [`Session::dispatch`].
    #[inline]
    pub fn read(&mut self, router: &Router, context: &mut Context) {
        let Some(stream) =
            self.stream.as_mut().filter(|_| self.readable && self.starved && !self.finished)
        else {
            return;
        };
        match self.inbox.fill(stream, &mut context.spare) {
            Ok(filled) if filled.bytes > 0 => {
                router.stats().bytes_read.add(filled.bytes as u64);
                self.readable = self.hung_up || !filled.drained;
                self.starved = false;
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.readable = false,
            // A client that has only stopped sending still gets its replies.
            Ok(_) | Err(_) => self.finished = true,
        }
    }

    /// Sends on the requests in the inbox, as far as the window allows. Returns whether it could go on at once.
    #[inline]
    pub fn dispatch(&mut self, router: &Router, context: &mut Context) -> bool {
        if self.replies.has_deferred() {
            self.resume(router, context);
        }
        let mut turn = TURN;
        while turn > 0 && self.may_start(router, context) && self.dispatch_one(router, context) {
            turn -= 1;
        }
        self.inbox.settle(&mut context.spare);
        // A client that is being drained may finish the request that it has begun.
        self.finished |= router.draining && self.is_between_requests();
        !self.finished && (turn == 0 || (self.starved && self.readable))
    }

    fn is_between_requests(&self) -> bool {
        let all_read = self.starved && !self.readable;
        all_read && self.inbox.unread().is_empty() && !self.parser.is_skipping()
    }

    #[inline]
    fn may_start(&self, router: &Router, context: &Context) -> bool {
        let is_next = !self.starved && !self.finished && !self.replies.has_deferred();
        is_next && self.keeps_order(router) && self.replies.has_room(context.crowding)
    }

    #[inline]
    fn keeps_order(&self, router: &Router) -> bool {
        self.replies.pending() == 0 || (self.view == router.view && !self.alone)
    }

    /// Asks again for the replies that were deferred, as far as the window allows.
    #[cold]
    fn resume(&mut self, router: &Router, context: &mut Context) {
        let mut room = Vec::new();
        while self.keeps_order(router)
            && let Some((number, command)) = self.replies.resume(context.crowding, &mut room)
        {
            self.view = router.view;
            let (way, ticket) =
                (router.way(&command, self.id), Ticket { session: self.id, number });
            let Self { replies, direct, inbox: source, .. } = self;
            let Context { upstreams, now, .. } = context;
            Sender { replies, direct, source, router, upstreams, now: *now }
                .send(&command, way, ticket);
        }
    }

    /// Returns false if the next request is incomplete or has to wait.
    #[inline]
    fn dispatch_one(&mut self, router: &Router, context: &mut Context) -> bool {
        let Context { scratch, spares, upstreams, now, .. } = context;
        // It is read where it lies: copying what has just been written stalls the processor.
        let Step { request, used, next } =
            &self.parser.next(self.inbox.unread(), &router.limits, scratch);
        let used = *used;
        let idle = self.replies.pending() == 0;
        (self.view, self.alone) = (router.view, false);
        match *request {
            Request::Forward { ref command, style, preset } => {
                let way = router.way(command, self.id);
                if way == Way::DetourAlone && !idle {
                    return false;
                }
                let number = self.replies.open(Some(command), style, preset, spares);
                router.count(command);
                if style == Style::TooLarge {
                    router.stats().refusals[Refusal::TooLarge as usize].add(1);
                }
                let ticket = Ticket { session: self.id, number };
                let (replies, direct, source) = (&mut self.replies, &mut self.direct, &self.inbox);
                Sender { replies, direct, source, router, upstreams, now: *now }
                    .send(command, way, ticket);
                self.alone = way == Way::DetourAlone;
            }
            Request::Incomplete { need } => {
                self.parser = *next;
                self.inbox.expect(need);
                self.starved = true;
                return false;
            }
            Request::Answer(reply) => self.replies.answer(reply, spares),
            Request::Refuse(refusal, reply) => {
                router.stats().refusals[refusal as usize].add(1);
                self.replies.answer(reply, spares);
            }
            Request::Quit(reply) | Request::Close(reply) => {
                let is_error = matches!(request, Request::Close(_));
                router.stats().refusals[Refusal::Invalid as usize].add(is_error.into());
                self.replies.answer(reply, spares);
                self.finished = true;
            }
            Request::Flush { .. } | Request::Stats { .. } if !idle => return false,
            Request::Flush { delay, style } => {
                let number = self.replies.open(None, style, b"", spares);
                router.flush(delay, Ticket { session: self.id, number });
                self.alone = true;
            }
            Request::Stats { group, .. }
                if !self.has_figures && stats::lacks_figures(group, router) =>
            {
                // The request stays in the inbox, and is read again when they have come.
                let number = self.replies.open(None, Style::Preset, b"", spares);
                router.gather_figures(stats::source(group), Ticket { session: self.id, number });
                (self.alone, self.has_figures) = (true, true);
                return false;
            }
            Request::Stats { group, style } => {
                self.has_figures = false;
                let mut reply = Vec::new();
                Style::write_stats(style, &stats::report(group, router), &mut reply);
                self.replies.answer(&reply, spares);
            }
        }
        self.parser = *next;
        self.inbox.consume(used);
        true
    }

    /// A request has ended, on one of this worker's connections if `direct`.
    #[inline]
    pub fn end(
        &mut self,
        number: u32,
        ending: &Ending<'_>,
        direct: bool,
        crowding: Crowding,
        router: &Router,
    ) {
        if direct {
            self.direct.end();
        }
        record(&mut self.replies, number, ending, crowding, router);
    }

    /// Writes the replies that are ready, in as few calls as it can.
    #[inline]
    pub fn write(&mut self, router: &Router, context: &mut Context) -> io::Result<()> {
        let Some(stream) = &mut self.stream else { return Ok(()) };
        if let Some(unsent) = &mut self.unsent
            && !unsent.write_to(stream)?
        {
            return Ok(());
        }
        self.unsent = None;
        let Context { out, spares, .. } = context;
        loop {
            self.replies.gather(out, !self.starved, spares);
            if out.len() == 0 {
                break;
            }
            router.stats().bytes_written.add(out.len() as u64);
            let (offered, written) = (out.len(), out.write_to(stream));
            self.replies.written(offered, matches!(written, Ok(true)));
            if !matches!(written, Ok(true)) {
                self.unsent = Some(Box::new(out.take_unsent()));
                return written.map(drop);
            }
        }
        if self.starved {
            self.replies.rest(spares);
        }
        Ok(())
    }

    /// It has a reply that the socket may take, or is to be closed.
    #[inline]
    pub fn has_news(&self) -> bool {
        !self.is_blocked() && (self.replies.is_next_ready() || self.is_done())
    }

    pub fn is_blocked(&self) -> bool {
        self.unsent.is_some()
    }

    /// It has requests in its inbox that were waiting for replies to come or go.
    pub fn has_backlog(&self) -> bool {
        (!self.starved && !self.finished) || self.replies.has_deferred()
    }

    /// It will ask for nothing more, and has been told everything.
    pub fn is_done(&self) -> bool {
        self.finished && self.replies.is_empty() && self.unsent.is_none()
    }

    /// Returns the stream, if it was still open.
    pub fn close(&mut self) -> Option<Stream> {
        self.replies.abandon();
        (self.inbox, self.unsent, self.finished) = (Inbox::default(), None, true);
        self.stream.take()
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
        self.inbox.held()
            + self.replies.held()
            + self.unsent.as_ref().map_or(0, |unsent| unsent.len())
    }
}

/// A session's requests that are on this worker's own connections.
#[derive(Default)]
struct Direct {
    count: usize,
    /// Keeps open the era of the view by which they were routed.
    hold: Option<Hold>,
}

impl Direct {
    #[inline]
    fn begin(&mut self, router: &Router) {
        self.hold.get_or_insert_with(|| router.hold());
        self.count += 1;
    }

    #[inline]
    fn end(&mut self) {
        self.count -= 1;
        if self.count == 0 {
            self.hold = None;
        }
    }
}

/// What sending a command takes, borrowed piece by piece because the command still lies in `source`.
struct Sender<'a> {
    replies: &'a mut Replies,
    direct: &'a mut Direct,
    source: &'a Inbox,
    router: &'a Router,
    upstreams: &'a mut Upstreams,
    now: Instant,
}

impl Sender<'_> {
    #[inline(always)]
    fn send(self, command: &Command<'_>, way: Way, ticket: Ticket) {
        let Self { replies, direct, source, router, upstreams, now } = self;
        let mut end = |outcome: Outcome<'_>| {
            let ending = Ending::of(command.key, outcome);
            record(replies, ticket.number, &ending, Crowding::Roomy, router);
        };
        match way {
            Way::Upstream(id) => match upstreams.send(id, command, source, ticket, now) {
                Ok(()) => direct.begin(router),
                Err(reply) => end(Outcome::Refused(Refusal::of(&reply), &reply)),
            },
            Way::Miss => end(Outcome::Miss),
            Way::Detour | Way::DetourAlone => router.detour(command.into(), ticket),
        }
    }
}

#[inline]
fn record(
    replies: &mut Replies,
    number: u32,
    ending: &Ending<'_>,
    crowding: Crowding,
    router: &Router,
) {
    let failures_miss = router.read_errors == ReadErrors::Miss;
    if let Some(filled) =
        replies.fill(number, ending, failures_miss, crowding).filter(|filled| !filled.counted)
    {
        router.stats().record(ending.outcome, filled.retrieves, filled.tally);
    }
}
