//! A worker thread's loop. System calls are nearly all of a request's cost, so each turn reads everything
//! that is ready before it writes anything, and then writes to each socket once.
//!
//! Every function between [`Worker::run`] and one of those calls is `#[inline(always)]`. To return from a function
//! that has made a system call is slow on some processors, by a quarter of a microsecond where it was measured.

use std::{
    io, mem,
    sync::{Arc, atomic::Ordering::Relaxed, mpsc},
    time::{Duration, Instant},
};

use tracing::debug;

use super::{
    budget::MemoryPressure,
    call_queue::CallQueue,
    client::Client,
    clients::Clients,
    context::Context,
    epoll::{Epoll, Event, Events, Token},
    frontend::LocalFrontend,
    hot::Loaded,
    listeners::Listeners,
    mailbox::{Mailbox, Message},
    memory_use::MemoryUse,
    poller::{Next, Poller},
    procedures::Procedures,
    refresh,
    replies::Replies,
    router::Router,
    session::Session,
    shared::Shared,
    shared_listener::NewClient,
    suspension::Suspension,
    upstreams::Upstreams,
    window::Window,
};

/// The longest time between two rounds of housekeeping.
const TICK: Duration = Duration::from_millis(250);

/// The most sockets that one turn hears of.
const EVENTS: usize = 1024;
/// The most reads from one server in a row.
const READS: usize = 4;
/// The most turns in a row that hold small batches back.
const GATHERS: usize = 4;
/// The most clients that are accepted in one turn.
const ACCEPTS: usize = 64;

pub struct Worker {
    index: usize,
    poller: Poller,
    mailbox: Arc<Mailbox>,
    messages: mpsc::Receiver<Message>,
    shared: Arc<Shared>,
    listeners: Listeners,
    turn: Turn,
    clients: Clients,
    context: Context,
    /// Upstreams with input waiting, and whether their stream has ended.
    unread: Vec<(usize, bool)>,
    calls: CallQueue,
    memory: MemoryUse,
    next_tick: Instant,
    suspension: Suspension,
    stopped: bool,
}

#[derive(Default)]
struct Turn {
    /// It has read from a client.
    has_read: bool,
    /// It has had a reply for one.
    has_answered: bool,
    /// How many turns before it have held their batches back.
    gathered: usize,
}

impl Worker {
    pub fn new(
        index: usize,
        epoll: Epoll,
        mailbox: Arc<Mailbox>,
        messages: mpsc::Receiver<Message>,
        shared: Arc<Shared>,
    ) -> Self {
        let upstreams = Upstreams::new(index, epoll.clone(), mailbox.clone(), shared.clone());
        let procedures = Procedures::new(mailbox.clone(), &shared);
        let (read_buffer, scratch, reply_buffers, out) = Default::default();
        let now = Instant::now();
        Self {
            index,
            poller: Poller::new(epoll),
            memory: MemoryUse::new(shared.budget.clone(), mailbox.clone()),
            listeners: Listeners::default(),
            turn: Turn::default(),
            mailbox,
            messages,
            clients: Clients::default(),
            context: Context {
                now,
                upstreams,
                procedures,
                read_buffer,
                scratch,
                reply_buffers,
                out,
                pressure: MemoryPressure::Low,
                needs_refresh: false,
            },
            unread: Vec::new(),
            calls: CallQueue::default(),
            shared,
            next_tick: now,
            suspension: Suspension::default(),
            stopped: false,
        }
    }

    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(EVENTS);
        let mut next = Next::Work;
        while !self.stopped {
            self.context.now = self.poller.wait(&mut events, next, self.context.now)?;
            if self.context.now >= self.next_tick {
                self.suspension.catch_up_if_late(
                    &self.clients,
                    self.next_tick,
                    &mut self.context.now,
                );
            }
            events.iter().for_each(|event| self.note(event));
            if events.is_full() {
                // Their events are behind those of every client that is ready, and answers come before new requests.
                self.unread.extend(self.context.upstreams.awaited().map(|id| (id, false)));
            }
            self.read_upstreams();
            if self.listeners.is_any_ready() {
                self.accept();
            }
            self.read_clients();
            if self.context.now >= self.next_tick {
                self.tick();
            }
            if !self.clients.misses.is_empty() {
                self.clients.continue_reads(&mut self.context);
            }
            if self.procedures_can_go_on() {
                self.run_procedures();
            }
            next = self.write(!events.is_empty());
        }
        Ok(())
    }

    /// Ends a turn. Clients that have just been answered may be about to ask again. If they run on this core, they
    /// are given it first, so that their requests join the batches that are still small.
    #[inline(always)]
    fn write(&mut self, had_events: bool) -> Next {
        let gathers = self.poller.sharing.is_shared(self.context.now)
            && had_events
            && self.turn.gathered < GATHERS
            && (self.turn.has_answered || !self.clients.to_write.is_empty())
            && self.context.upstreams.has_small_batches();
        if !gathers {
            self.context.upstreams.write(self.context.now, &mut self.clients.deliver());
        }
        self.write_clients();
        if self.turn.has_read || self.turn.has_answered {
            self.poller.stay_awake(self.shared.busy_poll());
        }
        let gathered = if gathers { self.turn.gathered + 1 } else { 0 };
        self.turn = Turn { gathered, ..Turn::default() };
        match () {
            () if gathers => Next::Gather,
            () if self.has_work() => Next::Work,
            () => Next::Sleep(self.next_tick),
        }
    }

    #[inline]
    fn has_work(&self) -> bool {
        let Clients { to_read, to_write, misses, .. } = &self.clients;
        !(to_read.is_empty() && to_write.is_empty() && misses.is_empty() && self.unread.is_empty())
            || self.listeners.is_any_ready()
            || self.procedures_can_go_on()
    }

    #[inline]
    fn procedures_can_go_on(&self) -> bool {
        self.context.procedures.can_go_on() || self.calls.can_go_on(&self.clients)
    }

    #[inline]
    fn note(&mut self, Event { token, is_readable, has_ended, is_writable }: Event) {
        match token {
            Token::Client(id) => self.clients.note(id, is_readable, has_ended, is_writable),
            Token::Upstream(id) => {
                if is_readable {
                    self.unread.push((id, has_ended));
                }
                if is_writable {
                    self.context.upstreams.list_to_write_if_due(id);
                }
            }
            Token::Listener(socket) => self.listeners.note(socket),
            Token::Mailbox => {
                self.mailbox.acknowledge();
                while let Ok(message) = self.messages.try_recv() {
                    self.receive(message);
                }
            }
        }
    }

    #[inline(always)]
    fn read_upstreams(&mut self) {
        let mut left = 0;
        for position in 0..self.unread.len() {
            let ((id, mut ended), mut reads) = (self.unread[position], 0);
            while reads < READS && (self.read_upstream(id) || mem::take(&mut ended)) {
                reads += 1;
            }
            if reads == READS {
                self.unread[left] = (id, ended);
                left += 1;
            }
        }
        self.unread.truncate(left);
        // One that was left over from the last turn may have had an event too.
        self.unread.sort_unstable_by_key(|&(id, ended)| (id, !ended));
        self.unread.dedup_by_key(|&mut (id, _)| id);
    }

    /// Returns whether more is waiting.
    #[inline(always)]
    fn read_upstream(&mut self, id: usize) -> bool {
        let Context { upstreams, read_buffer, now, .. } = &mut self.context;
        self.clients.pressure = self.memory.pressure();
        let more = upstreams.read(id, read_buffer, *now, &mut self.clients.deliver());
        // A large value is passed on while the processor's cache has it, and its buffer is used again.
        if mem::take(&mut self.clients.has_large_reply) {
            self.write_clients_early();
        }
        more
    }

    #[inline(always)]
    fn read_clients(&mut self) {
        for _ in 0..self.clients.to_read.len() {
            let Some(id) = self.clients.to_read.pop_front() else { break };
            let Some((session, view)) = self.clients.get(id) else { continue };
            (session.to_read, self.turn.has_read) = (false, true);
            self.poller.sharing.note_read(self.context.now, || session.is_on_this_core());
            self.context.pressure = self.memory.pressure();
            session.read(view.home, &mut self.context);
            if view.is_outdated() || self.context.needs_refresh {
                self.refresh_outdated();
            }
            let Some((session, view)) = self.clients.get(id) else { continue };
            if session.dispatch(view, &mut self.context) {
                self.clients.list_to_read(id);
            }
            self.clients.list_to_write_if_due(id);
            self.write_if_large_and_charge(id);
        }
    }

    /// Polls the procedures, and puts what they send on the upstreams.
    #[inline(never)]
    fn run_procedures(&mut self) {
        self.clients.pressure = self.memory.pressure();
        self.context.procedures.poll(|finished| self.clients.finish(finished));
        while let Some(loaded) = self.context.procedures.next_loaded() {
            self.take_loaded(loaded);
        }
        // A procedure goes by the newest topology, which may have servers that a router has yet to hear of.
        self.refresh_outdated();
        self.calls.send(&mut self.clients, &mut self.context);
    }

    /// Answers the reads that have waited for a hot key, and keeps the answer for those to come. Thousands may have
    /// waited, so each is charged before the next is answered.
    fn take_loaded(&mut self, loaded: Loaded) {
        for reader in loaded.load.readers.take() {
            self.context.pressure = self.memory.pressure();
            self.clients.take_loaded(reader, &loaded, &mut self.context);
            self.write_if_large_and_charge(reader.ticket.session as usize);
        }
        if let Some(Router { hot: Some(cache), pool, .. }) =
            self.clients.routers.get(loaded.router as usize)
        {
            cache.borrow_mut().keep(loaded, &pool.invalidations);
        }
        self.memory.charge_hot_keys(&self.clients);
    }

    /// A large reply from memory leaves at once, as one from a server does.
    #[inline]
    fn write_if_large_and_charge(&mut self, id: usize) {
        if self.clients.sessions.get(id).is_some_and(Session::has_large_news) {
            self.write_clients_early();
        }
        self.charge(id);
    }

    #[inline(never)]
    fn write_clients_early(&mut self) {
        self.write_clients();
    }

    #[inline(always)]
    fn write_clients(&mut self) {
        while let Some(id) = self.clients.to_write.pop_front() {
            let Some((session, view)) = self.clients.get(id) else { continue };
            session.to_write = false;
            if session.write(view.home, &mut self.context).is_err() || session.is_done() {
                self.clients.close(id);
            } else if session.has_backlog() {
                self.clients.list_to_read(id);
            }
            self.turn.has_answered = true;
            self.charge(id);
        }
    }

    #[inline]
    fn charge(&mut self, id: usize) {
        self.memory.charge(&mut self.clients, id, self.context.now);
    }

    fn receive(&mut self, message: Message) {
        match message {
            Message::Client(client) => self.adopt(client),
            Message::Listen(listener) => self.listeners.add(listener, &self.poller.epoll),
            Message::StopListening(listener, done) => {
                self.listeners.remove(&listener, &self.poller.epoll);
                drop((listener, done));
            }
            Message::Dialled { upstream, attempt, result } => {
                self.context.upstreams.dialled(
                    upstream,
                    attempt,
                    result,
                    self.context.now,
                    &mut self.clients.deliver(),
                );
            }
            Message::Refresh => self.refresh_outdated(),
            Message::Drain(frontend) => self.clients.drain(&frontend),
            Message::Close(frontend) => {
                for id in self.clients.sessions_of(&frontend) {
                    self.clients.close(id);
                    self.charge(id);
                }
            }
            Message::Stop => self.stopped = true,
        }
    }

    /// Takes new clients, and keeps those that no other worker has more room for.
    #[inline(never)]
    fn accept(&mut self) {
        for _ in 0..ACCEPTS {
            let Some(client) = self.listeners.accept(&self.shared.max_clients) else { return };
            match self.shared.choose_worker() {
                Some(other) if !Arc::ptr_eq(other, &self.mailbox) => {
                    other.send(Message::Client(client))
                }
                _ => self.adopt(client),
            }
        }
    }

    fn adopt(&mut self, NewClient { stream, address, frontend: shared, admission }: NewClient) {
        let (id, pool) = (self.clients.sessions.vacant_key(), &shared.pool);
        if self.poller.epoll.add(Token::Client(id), &stream).is_err() {
            pool.stats.worker(self.index).clients_refused.add(1);
            self.mailbox.clients.fetch_sub(1, Relaxed);
            return;
        }
        pool.stats.worker(self.index).clients_opened.add(1);
        debug!(pool = pool.name(), client = %address, worker = self.index, "client connected");
        let frontend = self.clients.local_frontend(&shared).unwrap_or_else(|| {
            let home = refresh::handle(&mut self.clients.routers, pool, &self.shared, self.index);
            let frontend = self.clients.frontends.insert(LocalFrontend::new(
                shared.clone(),
                home,
                self.context.now,
            ));
            self.refresh_outdated();
            self.suspension.catch_up_if_recent(&self.clients, &mut self.context.now);
            frontend
        });
        let largest = self.clients.frontends.get(frontend).map_or(0, |it| it.limits.max_value_size);
        let window = Window::new(self.shared.budget.limit, largest);
        self.clients.insert(Session::new(
            Client::new(id as u32, address),
            frontend,
            stream,
            admission,
            Replies::new(window),
        ));
    }

    /// Takes up every new routing and topology.
    fn refresh_outdated(&mut self) {
        if refresh::outdated(&mut self.clients, &mut self.context, &self.shared, self.index) {
            // The timeout may be shorter now.
            self.next_tick = self.context.now;
        }
    }

    fn tick(&mut self) {
        let Context { upstreams, read_buffer, reply_buffers, now, .. } = &mut self.context;
        self.clients.drop_unused(upstreams);
        self.next_tick =
            upstreams.tend(read_buffer, *now, *now + TICK, &mut self.clients.deliver());
        reply_buffers.trim();
        self.clients.misses.trim();
        self.clients.publish_loads(self.index, *now);
        self.listeners.tend(&self.poller.epoll);
        self.memory.tend(&self.clients, *now);
    }
}
