//! A worker thread's loop. System calls are nearly all of a request's cost, so each turn reads everything
//! that is ready before it writes anything, and then writes to each socket once.

use std::{
    cmp::Reverse,
    io, mem,
    rc::Rc,
    sync::{Arc, atomic::Ordering::Relaxed, mpsc},
    time::{Duration, Instant},
};

use mio::{Events, Poll, event::Event};
use slab::Slab;
use tracing::warn;

use super::{
    budget::{Account, Crowding},
    calls::{Call, SharedReads},
    clients::Clients,
    context::Context,
    front::Front,
    lease::Lease,
    mailbox::{Mailbox, Message},
    procedures::Procedures,
    replies::Replies,
    router::Router,
    session::Session,
    shared::Shared,
    source::Source,
    tag::Tag,
    upstream::Fault,
    upstreams::Upstreams,
    window::Window,
};
use crate::{
    net::Stream,
    pool::{self, Pool, routing::Frontend},
    protocol::{Ask, Failure},
    telemetry::Throttle,
};

/// The longest time between two rounds of housekeeping.
const TICK: Duration = Duration::from_millis(250);
/// A worker that is this late for its housekeeping has not been running.
const SUSPENDED: Duration = Duration::from_secs(1);
/// The most reads from one server in a row.
const READS: usize = 4;
/// A client that holds less is never shed to make up for memory that is about to be free anyway.
const MODEST: usize = 256 * 1024;

pub struct Worker {
    index: usize,
    poll: Poll,
    mailbox: Arc<Mailbox>,
    messages: mpsc::Receiver<Message>,
    shared: Arc<Shared>,
    clients: Clients,
    context: Context,
    /// Upstreams with input waiting, and whether their stream has ended.
    unread: Vec<(usize, bool)>,
    /// Procedures' requests that wait for their clients' earlier ones.
    postponed: Vec<Call>,
    account: Account,
    shedding: Throttle,
    next_tick: Instant,
    /// When it last found that it had been suspended.
    resumed_at: Option<Instant>,
    stopped: bool,
}

impl Worker {
    pub fn new(
        index: usize,
        poll: Poll,
        mailbox: Arc<Mailbox>,
        messages: mpsc::Receiver<Message>,
        shared: Arc<Shared>,
    ) -> io::Result<Self> {
        let upstreams =
            Upstreams::new(index, poll.registry().try_clone()?, mailbox.clone(), shared.clone());
        let procedures = Procedures::new(mailbox.clone(), &shared);
        let (read_buffer, scratch, reply_buffers, out) = Default::default();
        let now = Instant::now();
        Ok(Self {
            index,
            poll,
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
                crowding: Crowding::Roomy,
                needs_refresh: false,
            },
            unread: Vec::new(),
            postponed: Vec::new(),
            account: Account::new(shared.budget.clone()),
            shared,
            shedding: Throttle::default(),
            next_tick: now,
            resumed_at: None,
            stopped: false,
        })
    }

    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(1024);
        while !self.stopped {
            let wait = if self.has_work() {
                Duration::ZERO
            } else {
                self.next_tick.saturating_duration_since(self.context.now)
            };
            match self.poll.poll(&mut events, Some(wait)) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => self.context.now = Instant::now(),
            }
            if self.context.now >= self.next_tick {
                self.catch_up_if_suspended();
            }
            events.iter().for_each(|event| self.note(event));
            self.read_upstreams();
            self.read_clients();
            if self.context.now >= self.next_tick {
                self.tick();
            }
            if !self.clients.misses.is_empty() {
                self.clients.look_further(&mut self.context);
            }
            if self.procedures_can_go_on() {
                self.run_procedures();
            }
            self.context.upstreams.write(self.context.now, &mut self.clients.deliver());
            self.write_clients();
        }
        Ok(())
    }

    /// A fleet takes a proxy that has been silent for dead, and may have changed its layout. The requests that have
    /// piled up meanwhile must not be routed by the old one.
    #[cold]
    fn catch_up_if_suspended(&mut self) {
        if self.context.now >= self.next_tick + SUSPENDED {
            self.resumed_at = Some(self.context.now);
            self.catch_up();
        }
    }

    fn catch_up(&mut self) {
        let (done, all_done) = mpsc::channel();
        for (_, router) in &self.clients.routers {
            router.pool.tell(pool::Event::CatchUp(done.clone()));
        }
        for (_, front) in &self.clients.fronts {
            front.frontend.catch_up(done.clone());
        }
        drop(done);
        let _ = all_done.recv_timeout(SUSPENDED);
        self.context.now = Instant::now();
    }

    #[inline]
    fn has_work(&self) -> bool {
        let Clients { to_read, to_write, misses, .. } = &self.clients;
        !(to_read.is_empty() && to_write.is_empty() && misses.is_empty() && self.unread.is_empty())
            || self.procedures_can_go_on()
    }

    #[inline]
    fn procedures_can_go_on(&self) -> bool {
        self.context.procedures.can_go_on()
            || self.postponed.iter().any(|call| !self.clients.is_behind(call.session as usize))
    }

    #[inline]
    fn note(&mut self, event: &Event) {
        let ended = event.is_read_closed() || event.is_error();
        let readable = event.is_readable() || ended;
        match event.token().into() {
            Source::Client(id) => self.clients.note(id, readable, ended, event.is_writable()),
            Source::Upstream(id) => {
                if readable {
                    self.unread.push((id, ended));
                }
                if event.is_writable() {
                    self.context.upstreams.list_to_write_if_due(id);
                }
            }
            Source::Mailbox => {
                self.mailbox.acknowledge();
                while let Ok(message) = self.messages.try_recv() {
                    self.receive(message);
                }
            }
        }
    }

    fn read_upstreams(&mut self) {
        let mut unread = mem::take(&mut self.unread);
        unread.retain_mut(|(id, ended)| {
            (0..READS).all(|_| self.read_upstream(*id) || mem::take(ended))
        });
        // One that was left over from the last turn may have had an event too.
        unread.sort_unstable_by_key(|&(id, ended)| (id, !ended));
        unread.dedup_by_key(|&mut (id, _)| id);
        self.unread = unread;
    }

    /// Returns whether more is waiting.
    #[inline]
    fn read_upstream(&mut self, id: usize) -> bool {
        let Context { upstreams, read_buffer, now, .. } = &mut self.context;
        self.clients.crowding = self.account.crowding();
        let more = upstreams.read(id, read_buffer, *now, &mut self.clients.deliver());
        // A large value is passed on while the processor's cache has it, and its buffer is used again.
        if mem::take(&mut self.clients.has_large_reply) {
            self.write_clients();
        }
        more
    }

    fn read_clients(&mut self) {
        for _ in 0..self.clients.to_read.len() {
            let Some(id) = self.clients.to_read.pop_front() else { break };
            let Some((session, view)) = self.clients.get(id) else { continue };
            session.to_read = false;
            self.context.crowding = self.account.crowding();
            session.read(view.home, &mut self.context);
            if view.is_outdated() || self.context.needs_refresh {
                self.refresh_outdated();
            }
            let Some((session, view)) = self.clients.get(id) else { continue };
            if session.dispatch(view, &mut self.context) {
                self.clients.list_to_read(id);
            }
            self.clients.list_to_write_if_due(id);
            self.charge(id);
        }
    }

    /// Polls the procedures, and puts what they send on the upstreams.
    #[inline(never)]
    fn run_procedures(&mut self) {
        self.clients.crowding = self.account.crowding();
        self.context.procedures.poll(|finished| self.clients.finish(finished));
        // A procedure goes by the newest topology, which may have servers that a router has yet to hear of.
        self.refresh_outdated();
        let Context { procedures, upstreams, now, .. } = &mut self.context;
        let calls = mem::take(&mut self.postponed).into_iter().chain(procedures.take_calls());
        let mut shared = SharedReads::default();
        for call in calls {
            // On a new connection it could overtake its client's earlier request for the same key.
            if self.clients.is_behind(call.session as usize) {
                self.postponed.push(call);
                continue;
            }
            let Call { session, lease, server, ask, answer } = call;
            let router = self.clients.routers.get(lease.router as usize);
            let upstream = router.and_then(|router| router.upstream_to(server, session));
            match ask {
                Ask::Command(read) if SharedReads::can_share(&read) => {
                    shared.add(upstream, read, answer)
                }
                ask => upstreams.ask(
                    upstream,
                    ask,
                    Tag::Procedure(answer),
                    *now,
                    &mut self.clients.deliver(),
                ),
            }
        }
        for (upstream, ask, tag) in shared.into_requests() {
            upstreams.ask(upstream, ask, tag, *now, &mut self.clients.deliver());
        }
    }

    fn write_clients(&mut self) {
        while let Some(id) = self.clients.to_write.pop_front() {
            let Some((session, view)) = self.clients.get(id) else { continue };
            session.to_write = false;
            if session.write(view.home, &mut self.context).is_err() || session.is_done() {
                self.close(id);
            } else if session.has_backlog() {
                self.clients.list_to_read(id);
            }
            self.charge(id);
        }
    }

    /// Brings the budget up to date with a session, and lets go of one that has gone.
    #[inline]
    fn charge(&mut self, id: usize) {
        let Some(session) = self.clients.sessions.get_mut(id) else { return };
        let held = if session.is_gone() { 0 } else { session.held() };
        let before = mem::replace(&mut session.charged, held);
        self.account.change(before, held);
        if session.is_gone() {
            self.clients.remove(id);
            self.mailbox.clients.fetch_sub(1, Relaxed);
        } else if held > before && self.account.is_overdrawn() {
            self.shed();
        }
    }

    fn close(&mut self, id: usize) -> Option<Stream> {
        let (session, view) = self.clients.get(id)?;
        session.close().inspect(|_| view.home.stats().clients_closed.add(1))
    }

    /// Disconnects the clients that hold most, until the process is within its budget. One that holds
    /// less than half an equal share is not the cause. A value on its way to a hung server outlasts its
    /// client until the time-out, and is then free whoever else has been disconnected.
    #[cold]
    fn shed(&mut self) {
        let harmless = self.account.share() / 2 / self.clients.sessions.len();
        let open = self
            .clients
            .sessions
            .iter()
            .filter(|(_, session)| session.is_open() && session.charged > harmless);
        let mut greedy: Vec<_> = open.map(|(id, session)| (Reverse(session.charged), id)).collect();
        greedy.sort_unstable();
        let closed = self.clients.sessions.iter().filter(|(_, session)| !session.is_open());
        let mut outlasting: usize = closed.map(|(_, session)| session.charged).sum();
        for (Reverse(held), id) in greedy {
            if held < MODEST && self.account.overdraft() <= outlasting {
                break;
            }
            let (Some(stream), Some((_, view))) = (self.close(id), self.clients.get(id)) else {
                continue;
            };
            view.home.stats().clients_shed.add(1);
            if let Some(times) = self.shedding.admit(self.context.now) {
                let pool = &view.home.topology().config.name;
                warn!(
                    pool,
                    client = stream.peer(),
                    held,
                    times,
                    "client disconnected: buffer_budget is used up"
                );
            }
            self.charge(id);
            outlasting += self.clients.sessions.get(id).map_or(0, |session| session.charged);
            self.account.declare();
            if !self.account.is_overdrawn() {
                break;
            }
        }
    }

    fn receive(&mut self, message: Message) {
        match message {
            Message::Client(stream, frontend) => self.adopt(stream, frontend),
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
                for id in self.clients.of_frontend(&frontend) {
                    self.close(id);
                    self.charge(id);
                }
            }
            Message::Stop => self.stopped = true,
        }
    }

    fn adopt(&mut self, stream: Stream, frontend: Arc<Frontend>) {
        let (id, pool) = (self.clients.sessions.vacant_key(), &frontend.pool);
        let Ok(stream) = Source::Client(id).watch(stream, self.poll.registry()) else {
            pool.stats.worker(self.index).clients_refused.add(1);
            self.mailbox.clients.fetch_sub(1, Relaxed);
            return;
        };
        pool.stats.worker(self.index).clients_opened.add(1);
        let front = self.clients.front_of(&frontend).unwrap_or_else(|| {
            let home = lease(&mut self.clients.routers, pool, &self.shared, self.index);
            let front = self.clients.fronts.insert(Front::new(frontend.clone(), home));
            self.refresh_outdated();
            // It had no pool to ask then.
            if self.resumed_at.is_some_and(|at| self.context.now < at + 2 * SUSPENDED) {
                self.catch_up();
            }
            front
        });
        let largest = self.clients.fronts.get(front).map_or(0, |it| it.limits.max_value_size);
        let window = Window::new(self.shared.budget.limit, largest);
        self.clients.insert(Session::new(id as u32, front, stream, Replies::new(window)));
    }

    /// Takes up every new routing and topology.
    fn refresh_outdated(&mut self) {
        self.context.needs_refresh = false;
        let (Clients { fronts, routers, .. }, mut is_news) = (&mut self.clients, false);
        for (_, front) in fronts.iter_mut().filter(|(_, front)| front.is_outdated()) {
            front.take_up_routing(|pool| lease(routers, pool, &self.shared, self.index));
            is_news = true;
        }
        let outdated = routers.iter().filter(|(_, router)| router.is_outdated());
        for id in outdated.map(|(id, _)| id).collect::<Vec<_>>() {
            self.refresh(id);
            is_news = true;
        }
        for (_, front) in self.clients.fronts.iter_mut().filter(|_| is_news) {
            front.take_up_topologies(&self.clients.routers);
        }
    }

    #[cold]
    fn refresh(&mut self, id: usize) {
        let Context { upstreams, now, .. } = &mut self.context;
        let Some(router) = self.clients.routers.get_mut(id) else { return };
        let (dropped, topology) = (router.refresh(upstreams), router.topology().clone());
        for id in dropped {
            // No client is to wait on a server once it is known to be out.
            if upstreams.get(id).is_some_and(|upstream| !topology.is_up(&upstream.server)) {
                upstreams.fail(
                    id,
                    Fault(Failure::Ejected, None),
                    *now,
                    &mut self.clients.deliver(),
                );
            }
            upstreams.retire(id);
        }
        // The timeout may be shorter now.
        self.next_tick = *now;
    }

    fn tick(&mut self) {
        let Context { upstreams, read_buffer, reply_buffers, now, .. } = &mut self.context;
        self.clients.fronts.retain(|_, front| !(front.draining && front.sessions == 0));
        self.clients.routers.retain(|_, router| {
            if router.is_unused() {
                router.upstreams().for_each(|id| upstreams.retire(id));
            }
            !router.is_unused()
        });
        self.next_tick =
            upstreams.tend(read_buffer, *now, *now + TICK, &mut self.clients.deliver());
        reply_buffers.trim();
        self.clients.misses.trim();
        self.account.declare();
    }
}

/// The lease of this worker's router for `pool`, which is made if there is none.
fn lease(
    routers: &mut Slab<Router>,
    pool: &Arc<Pool>,
    shared: &Arc<Shared>,
    worker: usize,
) -> Rc<Lease> {
    if let Some((_, router)) = routers.iter().find(|(_, router)| Arc::ptr_eq(&router.pool, pool)) {
        return router.lease.clone();
    }
    let entry = routers.vacant_entry();
    let router = Router::new(entry.key(), pool.clone(), shared.clone(), worker);
    entry.insert(router).lease.clone()
}
