//! The servers that a pool's jobs look after: those of the file, of every layout, and of the spare.
//!
//! No borrow of the table outlasts a call, so a job may await between one member and the next.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use super::{fleet::server::AddressSource, member::Member};
use crate::pool::{Layout, ServerId, Topology, fleet::Id};

#[derive(Default)]
pub struct Members(RefCell<BTreeMap<ServerId, Rc<Member>>>);

impl Members {
    pub fn get(&self, server: ServerId) -> Option<Rc<Member>> {
        self.0.borrow().get(&server).cloned()
    }

    /// The server that the fleet knows by `id`, at the best address that this proxy has for it.
    pub fn find(&self, id: Id) -> Option<Rc<Member>> {
        let members = self.0.borrow();
        let known = members.values().filter(|member| member.in_fleet.id.get() == Some(id));
        let rank = |member: &&Rc<Member>| {
            let source = member.in_fleet.source.get();
            (
                member.is_in_file.get(),
                source == AddressSource::File,
                source == AddressSource::Notice,
            )
        };
        known.max_by_key(rank).cloned()
    }

    pub fn all(&self) -> Vec<Rc<Member>> {
        self.0.borrow().values().cloned().collect()
    }

    /// The pool's own servers, without the spare's.
    pub fn own(&self) -> Vec<Rc<Member>> {
        self.0.borrow().values().filter(|member| !member.server.is_spare()).cloned().collect()
    }

    /// The servers of a layout, in its order.
    pub fn of(&self, layout: &Layout) -> impl Iterator<Item = Rc<Member>> {
        layout.servers.iter().filter_map(|server| self.get(server.id))
    }

    pub fn insert(&self, member: Rc<Member>) {
        self.0.borrow_mut().insert(member.server.id, member);
    }

    /// Takes out the members that neither the topology nor the file has any more.
    pub fn remove_unused(&self, topology: &Topology) -> Vec<Rc<Member>> {
        self.0
            .borrow_mut()
            .extract_if(.., |&id, member| topology.peer(id).is_none() && !member.is_in_file.get())
            .map(|(_, member)| member)
            .collect()
    }
}
