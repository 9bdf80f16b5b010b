//! A worker's sessions and routers, and which sessions are due a turn. Turns come in order and each is
//! bounded, so a greedy client cannot starve the rest.

use std::{collections::VecDeque, mem, sync::Arc};

use slab::Slab;

use super::{
    budget::Crowding,
    replies::{Ending, Ticket},
    router::Router,
    session::Session,
    upstream::OnEnd,
};
use crate::cluster::Pool;

#[derive(Default)]
pub struct Clients {
    pub sessions: Slab<Session>,
    pub routers: Slab<Router>,
    pub to_read: VecDeque<usize>,
    pub to_write: VecDeque<usize>,
    pub has_large_reply: bool,
    pub crowding: Crowding,
}

impl Clients {
    #[inline]
    pub fn get(&mut self, id: usize) -> Option<(&mut Session, &Router)> {
        let session = self.sessions.get_mut(id)?;
        let router = self.routers.get(session.router)?;
        Some((session, router))
    }

    pub fn router_of(&self, pool: &Arc<Pool>) -> Option<usize> {
        self.routers.iter().find(|(_, router)| Arc::ptr_eq(&router.pool, pool)).map(|(id, _)| id)
    }

    pub fn insert(&mut self, session: Session) {
        if let Some(router) = self.routers.get_mut(session.router) {
            router.sessions += 1;
        }
        let id = self.sessions.insert(session);
        self.list_to_read(id);
    }

    pub fn remove(&mut self, id: usize) {
        if let Some(router) =
            self.sessions.try_remove(id).and_then(|session| self.routers.get_mut(session.router))
        {
            router.sessions -= 1;
        }
    }

    #[inline]
    pub fn notice(&mut self, id: usize, readable: bool, hung_up: bool, writable: bool) {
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

    /// Where upstreams report the requests that have ended.
    #[inline]
    pub fn direct_ends(&mut self) -> impl OnEnd {
        |ticket, ending: &Ending<'_>| self.end(ticket, ending, true)
    }

    pub fn end_detour(&mut self, ticket: Ticket, ending: &Ending<'_>) {
        self.end(ticket, ending, false);
    }

    #[inline]
    fn end(&mut self, ticket: Ticket, ending: &Ending<'_>, direct: bool) {
        let id = ticket.session as usize;
        let Some(session) = self.sessions.get_mut(id) else { return };
        let Some(router) = self.routers.get(session.router) else { return };
        session.end(ticket.number, ending, direct, self.crowding, router);
        self.has_large_reply |= ending.shared.is_some();
        list(&mut self.to_write, &mut session.to_write, id);
    }

    pub fn of_pool(&self, pool: &Arc<Pool>) -> Vec<usize> {
        let router = self.router_of(pool);
        let sessions = self.sessions.iter().filter(|(_, session)| Some(session.router) == router);
        sessions.map(|(id, _)| id).collect()
    }

    pub fn drain(&mut self, pool: &Arc<Pool>) {
        if let Some(router) = self.router_of(pool).and_then(|id| self.routers.get_mut(id)) {
            router.draining = true;
        }
        for id in self.of_pool(pool) {
            // A request may have arrived that no event has told of yet.
            self.notice(id, true, false, false);
        }
    }
}

#[inline]
fn list(queue: &mut VecDeque<usize>, listed: &mut bool, id: usize) {
    if !mem::replace(listed, true) {
        queue.push_back(id);
    }
}
