//! A worker's sessions, fronts and routers, and which sessions are due a turn. Turns come in order and each is
//! bounded, so a greedy client cannot starve the rest.

use std::{collections::VecDeque, mem, sync::Arc, time::Instant};

use slab::Slab;
use tracing::debug;

use super::{
    budget::Crowding,
    context::Context,
    front::{Front, View},
    hot::{Loaded, Reader},
    misses::{Miss, Misses},
    procedures::Finished,
    router::Router,
    session::Session,
    tag::{Ending, OnEnd, Tag, Ticket, Timing},
    underway::Way,
};
use crate::{
    pool::routing::Frontend,
    protocol::{Answer, Key, KeyBuf, as_outcome},
    telemetry::ClientAddress,
};

#[derive(Default)]
pub struct Clients {
    pub sessions: Slab<Session>,
    pub fronts: Slab<Front>,
    pub routers: Slab<Router>,
    pub to_read: VecDeque<usize>,
    pub to_write: VecDeque<usize>,
    pub misses: Misses,
    /// Room for the flags of a read that is sent on.
    flags: Vec<u8>,
    pub has_large_reply: bool,
    pub crowding: Crowding,
}

impl Clients {
    #[inline]
    pub fn get(&mut self, id: usize) -> Option<(&mut Session, View<'_>)> {
        let session = self.sessions.get_mut(id)?;
        let view = View::new(self.fronts.get(session.front)?, &self.routers)?;
        Some((session, view))
    }

    pub fn front_of(&self, frontend: &Arc<Frontend>) -> Option<usize> {
        self.fronts.iter().find(|(_, it)| Arc::ptr_eq(&it.frontend, frontend)).map(|(id, _)| id)
    }

    pub fn insert(&mut self, session: Session) {
        if let Some(front) = self.fronts.get_mut(session.front) {
            front.sessions += 1;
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
            && let Some(front) = self.fronts.get_mut(session.front)
        {
            front.sessions -= 1;
            if let Some(count) = &mut front.count {
                count.add(session.client.address.host, session.take_load());
            }
        }
    }

    /// Once a second, tells the admin port what the busiest clients have done.
    pub fn publish_loads(&mut self, worker: usize, now: Instant) {
        let mut counts = self.fronts.iter().filter_map(|(_, front)| front.count.as_ref());
        if !counts.any(|count| count.is_due(now)) {
            return;
        }
        for (_, session) in &mut self.sessions {
            if let Some(Front { count: Some(count), .. }) = self.fronts.get_mut(session.front) {
                count.add(session.client.address.host, session.take_load());
            }
        }
        for (_, Front { frontend, count, .. }) in &mut self.fronts {
            let busiest = &frontend.pool.diagnostics.clients;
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
        |tag: Tag, ending: &Ending<'_>| {
            if ending.timing.is_some() {
                self.report(tag.ticket(), ending);
            }
            let (ticket, way) = match tag {
                Tag::Direct(ticket) => (ticket, Way::Direct),
                Tag::Write(ticket) => (ticket, Way::Write),
                Tag::FallThrough(ticket, look) if look.is_plain_hit(ending.outcome) => {
                    (ticket, Way::AnyCopy)
                }
                Tag::FallThrough(ticket, look) => {
                    let Some(router) = self.routers.get(ticket.router as usize) else { return };
                    if let Some(onward) = look.onward(&router.pool, ending.key, ending.outcome) {
                        return self
                            .misses
                            .push(Miss { ticket, way: Way::of(look), onward }, ending.key);
                    }
                    (ticket, Way::of(look))
                }
                Tag::Mirror(read) => return read.end(ending.outcome),
                Tag::Procedure(answer, _) => return drop(answer.send(ending.outcome.into())),
                Tag::Procedures(askers) => {
                    let answer = Answer::from(ending.outcome);
                    return askers.0.into_iter().for_each(|asker| drop(asker.send(answer.clone())));
                }
            };
            self.has_large_reply |= ending.shared.is_some();
            self.end(ticket, ending, way);
        }
    }

    /// Sends each read that has missed to its next place.
    pub fn look_further(&mut self, context: &mut Context) {
        for (miss, key) in self.misses.iter() {
            let id = miss.ticket.session as usize;
            let Some(session) = self.sessions.get_mut(id) else { continue };
            let front = self.fronts.get(session.front);
            let Some(view) = front.and_then(|front| View::new(front, &self.routers)) else {
                continue;
            };
            let pending = session.pending();
            session.look_further(miss, key, view, context, &mut self.flags);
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
            self.fronts.get(session.front).is_some_and(|front| session.is_behind(front))
        })
    }

    pub fn finish(&mut self, Finished { ticket, key, answer, micros }: Finished) {
        let way = if key.is_some() { Way::Procedure } else { Way::Control };
        let key = key.as_ref().map_or(Key::NONE, KeyBuf::as_key);
        let shared = answer.as_ref().ok().and_then(|reply| Some(&reply.as_ref()?.frame));
        as_outcome(&answer, |outcome| {
            let (ending, router) = (Ending::of(key, outcome), ticket.router as usize);
            if self.routers.get(router).is_some_and(|it| it.pool.diagnostics.wants(outcome, micros))
            {
                let timing = Some(&Timing { server: None, micros });
                self.report(Some(ticket), &Ending { timing, ..ending });
            }
            self.end(ticket, &Ending { shared, ..ending }, way);
        });
    }

    #[cold]
    #[inline(never)]
    fn report(&mut self, ticket: Option<Ticket>, ending: &Ending<'_>) {
        if let Some(Ticket { session, number, router }) = ticket
            && let Some(session) = self.sessions.get_mut(session as usize)
            && let Some(router) = self.routers.get(router as usize)
        {
            session.report(number, ending, router);
        }
    }

    #[inline(always)]
    fn end(&mut self, ticket: Ticket, ending: &Ending<'_>, way: Way) {
        let id = ticket.session as usize;
        let Some(session) = self.sessions.get_mut(id) else { return };
        let Some(router) = self.routers.get(ticket.router as usize) else { return };
        session.end(ticket.number, ending, way, self.crowding, router);
        list(&mut self.to_write, &mut session.to_write, id);
    }

    pub fn of_frontend(&self, frontend: &Arc<Frontend>) -> Vec<usize> {
        let front = self.front_of(frontend);
        let sessions = self.sessions.iter().filter(|(_, session)| Some(session.front) == front);
        sessions.map(|(id, _)| id).collect()
    }

    pub fn drain(&mut self, frontend: &Arc<Frontend>) {
        if let Some(front) = self.front_of(frontend).and_then(|id| self.fronts.get_mut(id)) {
            front.draining = true;
        }
        for id in self.of_frontend(frontend) {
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
