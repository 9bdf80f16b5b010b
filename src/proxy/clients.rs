//! A worker's sessions, frontends and routers, and which sessions are due a turn. Turns come in order and each is
//! bounded, so a greedy client cannot starve the rest.

use std::{collections::VecDeque, mem, sync::Arc, time::Instant};

use slab::Slab;
use tracing::debug;

use super::{
    budget::MemoryPressure,
    context::Context,
    frontend::{LocalFrontend, View},
    hot::{Loaded, Reader},
    in_flight::RouteKind,
    misses::{Miss, Misses},
    procedures::Finished,
    router::Router,
    session::Session,
    tag::{Completion, OnEnd, Tag, Ticket, Timing},
    upstreams::Upstreams,
};
use crate::{
    pool::routing::Frontend,
    protocol::{Answer, Key, KeyBuf, as_outcome},
    telemetry::ClientAddress,
};

#[derive(Default)]
pub struct Clients {
    pub sessions: Slab<Session>,
    pub frontends: Slab<LocalFrontend>,
    pub routers: Slab<Router>,
    pub to_read: VecDeque<usize>,
    pub to_write: VecDeque<usize>,
    pub misses: Misses,
    /// Room for the flags of a read that is sent on.
    flags: Vec<u8>,
    pub has_large_reply: bool,
    pub pressure: MemoryPressure,
}

impl Clients {
    #[inline]
    pub fn get(&mut self, id: usize) -> Option<(&mut Session, View<'_>)> {
        let session = self.sessions.get_mut(id)?;
        let view = View::new(self.frontends.get(session.frontend())?, &self.routers)?;
        Some((session, view))
    }

    pub fn local_frontend(&self, shared: &Arc<Frontend>) -> Option<usize> {
        self.frontends.iter().find(|(_, it)| Arc::ptr_eq(&it.shared, shared)).map(|(id, _)| id)
    }

    pub fn insert(&mut self, session: Session) {
        if let Some(frontend) = self.frontends.get_mut(session.frontend()) {
            frontend.sessions += 1;
        }
        let id = self.sessions.insert(session);
        self.list_to_read(id);
    }

    /// Returns who the client was, if its session was still open.
    pub fn close(&mut self, id: usize) -> Option<ClientAddress> {
        let (session, view) = self.get(id)?;
        let client = session.close().then_some(session.client.address)?;
        view.home.stats().clients_closed.add(1);
        debug!(pool = view.home.topology().config.name, %client, "client has gone");
        Some(client)
    }

    pub fn remove(&mut self, id: usize) {
        if let Some(mut session) = self.sessions.try_remove(id)
            && let Some(frontend) = self.frontends.get_mut(session.frontend())
        {
            frontend.sessions -= 1;
            if let Some(count) = &mut frontend.count {
                count.add(session.client.address.host, session.take_load());
            }
        }
    }

    /// Lets go of the frontends that have drained, and then of the routers that nothing leads to any more.
    pub fn drop_unused(&mut self, upstreams: &mut Upstreams) {
        self.frontends.retain(|_, frontend| !(frontend.draining && frontend.sessions == 0));
        self.routers.retain(|_, router| {
            if router.is_unused() {
                router.upstreams().for_each(|id| upstreams.retire(id));
            }
            !router.is_unused()
        });
    }

    /// Once a second, tells the admin port what the busiest clients have done.
    pub fn publish_loads(&mut self, worker: usize, now: Instant) {
        let mut counts = self.frontends.iter().filter_map(|(_, frontend)| frontend.count.as_ref());
        if !counts.any(|count| count.is_due(now)) {
            return;
        }
        for (_, session) in &mut self.sessions {
            if let Some(LocalFrontend { count: Some(count), .. }) =
                self.frontends.get_mut(session.frontend())
            {
                count.add(session.client.address.host, session.take_load());
            }
        }
        for (_, LocalFrontend { shared, count, .. }) in &mut self.frontends {
            let busiest = &shared.pool.diagnostics.clients;
            count.iter_mut().for_each(|count| busiest.publish(worker, count, now));
        }
    }

    #[inline]
    pub fn note(&mut self, id: usize, readable: bool, hung_up: bool, writable: bool) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        if writable && session.is_blocked() {
            list(&mut self.to_write, &mut session.to_write, id);
        }
        if readable {
            session.notify_readable(hung_up);
            list(&mut self.to_read, &mut session.to_read, id);
        }
    }

    #[inline]
    pub fn list_to_read(&mut self, id: usize) {
        if let Some(session) = self.sessions.get_mut(id) {
            list(&mut self.to_read, &mut session.to_read, id);
        }
    }

    #[inline]
    pub fn list_to_write_if_due(&mut self, id: usize) {
        if let Some(session) = self.sessions.get_mut(id).filter(|session| session.has_news()) {
            list(&mut self.to_write, &mut session.to_write, id);
        }
    }

    /// Takes each request that ends on an upstream to whoever waits for it.
    #[inline]
    pub fn deliver(&mut self) -> impl OnEnd {
        #[inline(always)]
        |tag, completion: &Completion<'_>| match tag {
            Tag::Direct(ticket) if completion.timing.is_none() => {
                self.has_large_reply |= completion.shared.is_some();
                self.end(ticket, completion, RouteKind::Direct);
            }
            tag => self.deliver_any(tag, completion),
        }
    }

    /// Out of line, so that it adds no code to the path of a request that went straight to its server and was quick.
    #[inline(never)]
    fn deliver_any(&mut self, tag: Tag, completion: &Completion<'_>) {
        if completion.timing.is_some() {
            self.report(tag.ticket(), completion);
        }
        let (ticket, kind) = match tag {
            Tag::Direct(ticket) => (ticket, RouteKind::Direct),
            Tag::Write(ticket) => (ticket, RouteKind::Write),
            Tag::FallThrough(ticket, progress) if progress.is_plain_hit(completion.outcome) => {
                (ticket, RouteKind::AnyCopy)
            }
            Tag::FallThrough(ticket, progress) => {
                let Some(router) = self.routers.get(ticket.router as usize) else { return };
                if let Some(onward) =
                    progress.onward(&router.pool, completion.key, completion.outcome)
                {
                    return self.misses.push(
                        Miss { ticket, kind: RouteKind::of(progress), onward },
                        completion.key,
                    );
                }
                (ticket, RouteKind::of(progress))
            }
            Tag::Mirror(read) => return read.end(completion.outcome),
            Tag::Procedure(answer, _) => return drop(answer.send(completion.outcome.into())),
            Tag::Procedures(askers) => {
                let answer = Answer::from(completion.outcome);
                return askers.0.into_iter().for_each(|asker| drop(asker.send(answer.clone())));
            }
        };
        self.has_large_reply |= completion.shared.is_some();
        self.end(ticket, completion, kind);
    }

    /// Sends each read that has missed to its next place.
    pub fn continue_reads(&mut self, context: &mut Context) {
        for (miss, key) in self.misses.iter() {
            let id = miss.ticket.session as usize;
            let Some(session) = self.sessions.get_mut(id) else { continue };
            let frontend = self.frontends.get(session.frontend());
            let Some(view) = frontend.and_then(|frontend| View::new(frontend, &self.routers))
            else {
                continue;
            };
            let pending = session.pending();
            session.continue_read(miss, key, view, context, &mut self.flags);
            if session.pending() < pending {
                list(&mut self.to_write, &mut session.to_write, id);
            }
        }
        self.misses.clear();
    }

    /// Answers one of the reads that have waited for a hot key.
    pub fn take_loaded(&mut self, reader: Reader, loaded: &Loaded, context: &mut Context) {
        let id = reader.ticket.session as usize;
        let Some(session) = self.sessions.get_mut(id) else { return };
        let Some(router) = self.routers.get(reader.ticket.router as usize) else { return };
        session.take_loaded(reader, loaded, router, context);
        list(&mut self.to_write, &mut session.to_write, id);
    }

    pub fn is_behind(&self, id: usize) -> bool {
        let session = self.sessions.get(id);
        session.is_some_and(|session| {
            self.frontends
                .get(session.frontend())
                .is_some_and(|frontend| session.is_behind(frontend))
        })
    }

    pub fn finish(&mut self, Finished { ticket, key, answer, micros }: Finished) {
        let kind = if key.is_some() { RouteKind::Procedure } else { RouteKind::Control };
        let key = key.as_ref().map_or(Key::NONE, KeyBuf::as_key);
        let shared = answer.as_ref().ok().and_then(|reply| Some(&reply.as_ref()?.frame));
        as_outcome(&answer, |outcome| {
            let (completion, router) = (Completion::of(key, outcome), ticket.router as usize);
            if self.routers.get(router).is_some_and(|it| it.pool.diagnostics.wants(outcome, micros))
            {
                let timing = Some(&Timing { server: None, micros });
                self.report(Some(ticket), &Completion { timing, ..completion });
            }
            self.end(ticket, &Completion { shared, ..completion }, kind);
        });
    }

    #[cold]
    #[inline(never)]
    fn report(&mut self, ticket: Option<Ticket>, completion: &Completion<'_>) {
        if let Some(Ticket { session, number, router }) = ticket
            && let Some(session) = self.sessions.get_mut(session as usize)
            && let Some(router) = self.routers.get(router as usize)
        {
            session.report(number, completion, router);
        }
    }

    #[inline(always)]
    fn end(&mut self, ticket: Ticket, completion: &Completion<'_>, kind: RouteKind) {
        let id = ticket.session as usize;
        let Some(session) = self.sessions.get_mut(id) else { return };
        let Some(router) = self.routers.get(ticket.router as usize) else { return };
        session.end(ticket.number, completion, kind, self.pressure, router);
        list(&mut self.to_write, &mut session.to_write, id);
    }

    pub fn sessions_of(&self, shared: &Arc<Frontend>) -> Vec<usize> {
        let frontend = self.local_frontend(shared);
        let sessions =
            self.sessions.iter().filter(|(_, session)| Some(session.frontend()) == frontend);
        sessions.map(|(id, _)| id).collect()
    }

    pub fn drain(&mut self, shared: &Arc<Frontend>) {
        if let Some(frontend) =
            self.local_frontend(shared).and_then(|id| self.frontends.get_mut(id))
        {
            frontend.draining = true;
        }
        for id in self.sessions_of(shared) {
            // A request may have arrived that no event has told of yet.
            self.note(id, true, false, false);
        }
    }
}

#[inline]
fn list(queue: &mut VecDeque<usize>, listed: &mut bool, id: usize) {
    if !mem::replace(listed, true) {
        queue.push_back(id);
    }
}
