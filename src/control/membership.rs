//! Adds servers to the pool's members and starts their jobs, and removes those that no layout needs any more.
//!
//! A server is known by its address, so one that stays through an edit keeps its connections, health and journal.

use std::{
    cell::{Cell, RefCell},
    collections::{HashMap, VecDeque},
    rc::Rc,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use tokio_util::sync::CancellationToken;
use tracing::info;

use super::{
    context::JobContext,
    fleet::{
        hints::{deadline::HintDeadline, replayer::HintReplayer, upkeep::HintUpkeep},
        server::{AddressSource, Hold, Origin},
        sync::NoticeSync,
    },
    flush::delayed,
    job::start_until,
    member::Member,
    monitor::Monitor,
    name::NameFollower,
};
use crate::{
    config::{Address, PoolConfig, ServerConfig},
    net::{Dialer, Endpoint},
    pool::{Server, ServerId, ServerKind, Topology, fleet::Id},
};

/// How many servers that left with the pool's items on them are remembered.
const DEPARTED: usize = 1024;

pub struct Membership {
    context: Rc<JobContext>,
    dialer: RefCell<Arc<Dialer>>,
    next_id: Cell<ServerId>,
    /// Servers that left unswept. One that returns is flushed first.
    departed: RefCell<VecDeque<Address>>,
    /// Ends the jobs of every server.
    stop: CancellationToken,
}

impl Membership {
    pub fn new(context: Rc<JobContext>, dialer: Arc<Dialer>, stop: CancellationToken) -> Self {
        let (next_id, departed) = Default::default();
        Self { context, dialer: dialer.into(), next_id, departed, stop }
    }

    /// Makes the file's servers members, and returns them in its order.
    pub fn add_file_servers(&self, file: &PoolConfig) -> Vec<Rc<Member>> {
        let members = self.members_for(file, &[]);
        self.context.members.own().iter().for_each(|member| member.is_in_file.set(false));
        for member in &members {
            member.is_in_file.set(true);
            member.server.not_in_file.store(false, SeqCst);
            if member.in_fleet.source.replace(AddressSource::File) != AddressSource::File
                && !member.in_fleet.is_proven()
            {
                member.in_fleet.hold.set(Some(Hold::Hints { returning: None }));
            }
        }
        members
    }

    /// Adds a server only to see whether it has the notice for `id`.
    pub fn add_temporary(&self, server: &ServerConfig, id: Id) -> Rc<Member> {
        let member = self.add(server, &self.context.pool.config(), AddressSource::Notice);
        member.in_fleet.id.set(Some(id));
        member
    }

    pub fn remove_temporary(&self) {
        self.change_layouts(&[], |_| {});
    }

    /// In the order of `config`. Those that are not members yet are added.
    pub fn members_for(&self, config: &PoolConfig, origins: &[Origin]) -> Vec<Rc<Member>> {
        let by_address = |member: Rc<Member>| (member.server.address.canonical(), member);
        let known: HashMap<_, _> = self.context.members.own().into_iter().map(by_address).collect();
        let member_for = |(position, server): (usize, &ServerConfig)| {
            let add = || {
                let origin = origins.get(position);
                let source = origin.map_or(AddressSource::File, |origin| origin.source);
                let member = self.add(server, config, source);
                member.in_fleet.id.set(origin.map(|origin| origin.id));
                member
            };
            known.get(&server.address.canonical()).cloned().unwrap_or_else(add)
        };
        config.servers.iter().enumerate().map(member_for).collect()
    }

    pub fn set_dialer(&self, dialer: Arc<Dialer>) {
        for member in self.context.members.own() {
            self.context.redirect(&member, member.endpoint().with_dialer(dialer.clone()));
        }
        self.dialer.replace(dialer);
        self.context.publish(|_| {});
    }

    /// For a server of the pool's spare, which that pool knows as `own`.
    pub fn add_spare(
        &self,
        config: &ServerConfig,
        own: &Server,
        dialer: &Arc<Dialer>,
    ) -> Rc<Member> {
        let server = Server::spare(self.take_id(), own);
        self.start(server, config, &self.context.pool.config(), AddressSource::File, dialer.clone())
    }

    fn add(&self, config: &ServerConfig, pool: &PoolConfig, source: AddressSource) -> Rc<Member> {
        let (address, workers) = (config.address.clone(), self.context.environment.workers);
        let kind = match source {
            AddressSource::Notice => ServerKind::FromNotice,
            AddressSource::File | AddressSource::Unknown => ServerKind::Own,
        };
        let server = Server::new(self.take_id(), address, kind, workers);
        self.start(server, config, pool, source, self.dialer.borrow().clone())
    }

    fn take_id(&self) -> ServerId {
        self.next_id.replace(self.next_id.get() + 1)
    }

    /// Makes a new server a member, and starts its jobs.
    fn start(
        &self,
        server: Server,
        config: &ServerConfig,
        pool: &PoolConfig,
        source: AddressSource,
        dialer: Arc<Dialer>,
    ) -> Rc<Member> {
        let (context, server) = (self.context.clone(), Arc::new(server));
        server.set_label_and_zone(&config.label, config.zone.clone());
        let (mut departed, address) = (self.departed.borrow_mut(), config.address.canonical());
        if let Some(position) = departed.iter().position(|departed| *departed == address) {
            departed.remove(position);
            if !pool.shared_servers {
                info!(
                    pool = pool.name,
                    server = config.label,
                    "server left with items that are now old, so it will be flushed"
                );
                context.pool.journal.owe_flush(&server);
            }
        }
        let endpoint = Endpoint::new(config.address.clone(), dialer);
        let (link, stop) = (context.open_link(&server, endpoint), self.stop.child_token());
        let member = Rc::new(Member::new(server, link, source, stop.clone()));
        delayed::inherit(&context, &member);
        context.members.insert(member.clone());
        let its_own = member.clone();
        start_until(&stop, async move {
            let (context, member) = (&*context, &*its_own);
            let reaching = async {
                if source != AddressSource::Unknown {
                    tokio::join!(
                        Monitor { context, member }.run(),
                        NameFollower { context, member }.run(),
                        NoticeSync { context, member }.run(),
                        HintReplayer::run(context, member),
                    );
                }
            };
            tokio::join!(
                reaching,
                HintDeadline { context, member }.run(),
                HintUpkeep { context, member }.run()
            );
        });
        member
    }

    /// Publishes a change of layouts, and lets go of the servers that are in none of them any more. Those
    /// that are `unswept` still have keys of the pool's.
    pub fn change_layouts(&self, unswept: &[Arc<Server>], change: impl FnOnce(&mut Topology)) {
        self.context.publish(change);
        let unused = self.context.members.remove_unused(&self.context.pool.topology());
        for member in unused {
            self.remove(&member, unswept.iter().any(|server| server.id == member.server.id));
        }
    }

    fn remove(&self, member: &Member, is_unswept: bool) {
        let (pool, server) = (&self.context.pool, &member.server);
        member.stop.cancel();
        let has_entries = pool.journal.forget(server);
        // Otherwise it is flushed if it returns.
        if pool.config().shared_servers || member.in_fleet.source.get() != AddressSource::File {
            member.in_fleet.id.get().inspect(|&id| self.context.fleet.rely_on_hints(id));
        }
        self.context.fleet.departed_counts.keep(member.in_fleet.id.get(), &member.counts);
        pool.hints.forget(server.id);
        pool.report().refill.servers.remove(&server.id);
        pool.report().fleet.hints_waiting.remove(&server.id);
        if member.in_fleet.source.get() != AddressSource::File {
            // It was never this proxy's to flush, or to speak for.
            return pool.identities().forget(server.id, false);
        }
        let has_keys = is_unswept || has_entries;
        let (location, mut identities) = (member.endpoint().location(), pool.identities());
        let stays_under_another_name = self.context.members.all().iter().any(|other| {
            (location.is_some() && other.endpoint().location() == location)
                || identities.are_one(server.id, other.server.id)
        });
        identities.forget(server.id, has_keys && !stays_under_another_name);
        if stays_under_another_name {
            return;
        }
        if has_keys {
            let mut departed = self.departed.borrow_mut();
            departed.truncate(DEPARTED - 1);
            departed.push_front(server.address.canonical());
        }
        // Its name may have passed to the server that replaces it, which must not be switched off.
        let (label, address) = (member.label(), &server.address);
        let is_reused = self.context.members.all().iter().any(|other| other.label() == label);
        info!(
            pool = pool.name(),
            server = if is_reused { format!("{label}@{address}") } else { label },
            %address,
            "server has left the pool and can be switched off"
        );
    }
}
