//! Applies new settings to a running pool: servers join and leave, and a handover begins.
//!
//! A server is known by its address, so one that stays keeps its connections, health and journal.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeSet, HashMap, VecDeque},
    rc::Rc,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use tokio::{
    task::{spawn_blocking, spawn_local},
    time::Instant,
};
use tokio_util::sync::CancellationToken;
use tracing::info;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    delayed_flush,
    fleet::{
        courier::Courier,
        guard::Guard,
        post::{Hold, Source},
        replayer::Replayer,
        upkeep::Upkeep,
    },
    member::Member,
    monitor::Monitor,
    name::NameFollower,
    roster::Roster,
};
use crate::{
    config::{Address, Change, JournalConfig, PoolConfig, ServerConfig},
    net::{Dialer, Endpoint},
    placement::Placement,
    pool::{Layout, OldLayout, Server, ServerId, Topology, fleet::Id},
};

/// How many servers that left with the pool's items on them are remembered.
const DEPARTED: usize = 1024;

/// A layout that is ready to be installed.
#[derive(Clone)]
pub struct Draft {
    pub config: PoolConfig,
    pub placement: Arc<Placement>,
    /// In words, how it differs from the layout that was in force when it was made.
    pub change: Option<String>,
    /// In a fleet, each server's id and where its address is from.
    pub seats: Vec<(Id, Source)>,
}

/// What a layout takes over from.
pub enum Before {
    /// The layout that this proxy has now, if that places keys otherwise.
    Own,
    /// Nothing: it is the same layout, though this proxy may have gained or lost an address in it.
    Same,
    /// These layouts of the fleet's plan, newest first, each with its number.
    Fleet(Vec<(u32, Draft)>),
}

pub struct Editor {
    roster: Rc<Roster>,
    dialer: RefCell<Arc<Dialer>>,
    next_id: Cell<ServerId>,
    /// The layout that waits for the fleet, so that the switch to it takes no time.
    next: RefCell<Option<Draft>>,
    /// Servers that left unswept. One that returns is flushed first.
    departed: RefCell<VecDeque<Address>>,
    /// Ends the jobs of every server.
    stop: CancellationToken,
}

impl Editor {
    pub fn new(roster: Rc<Roster>, dialer: Arc<Dialer>, stop: CancellationToken) -> Self {
        let (next_id, next, departed) = Default::default();
        Self { roster, dialer: dialer.into(), next_id, next, departed, stop }
    }

    /// For a pool that is in no fleet.
    pub async fn apply(&self, config: PoolConfig) {
        let draft = self.draft(config).await;
        self.enlist(&draft.config);
        self.install(draft, None, Before::Own);
    }

    /// Builds the placement of `config`, unless that is at hand.
    pub async fn draft(&self, config: PoolConfig) -> Draft {
        let pool = &self.roster.pool;
        let (old, old_placement) = (pool.config(), pool.topology().layout.placement.clone());
        let is_like = |other: &PoolConfig| {
            (&other.servers, &other.scheme, other.copies())
                == (&config.servers, &config.scheme, config.copies())
        };
        if is_like(&old) {
            return Draft { config, placement: old_placement, change: None, seats: Vec::new() };
        }
        if let Some(next) = self.next.borrow().clone().filter(|next| is_like(&next.config)) {
            return Draft { config, ..next };
        }
        let build = move || {
            let placement = config.placement();
            let change = is_edit(&old, &config)
                .then(|| Change::between(&old, &old_placement, &config, &placement).to_string());
            Draft { config, placement: placement.into(), change, seats: Vec::new() }
        };
        if !self.roster.environment.has_threads {
            return build();
        }
        // A large ring takes long enough to delay probes and new connections. That thread fails only when the
        // process is ending.
        match spawn_blocking(build).await {
            Ok(draft) => draft,
            Err(_) => std::future::pending().await,
        }
    }

    /// Puts the file's servers on the roster, and returns them in its order.
    pub fn enlist(&self, file: &PoolConfig) -> Vec<Rc<Member>> {
        let members = self.members_for(file, &[]);
        self.roster.all().iter().for_each(|member| member.is_in_file.set(false));
        for member in &members {
            member.is_in_file.set(true);
            member.server.leaving.store(false, SeqCst);
            if member.post.source.replace(Source::File) != Source::File && !member.post.is_proven()
            {
                member.post.hold.set(Some(Hold::Hints { returning: None }));
            }
        }
        members
    }

    /// Puts a server on the roster only to see whether it has the notice for `id`.
    pub fn visit(&self, server: &ServerConfig, id: Id) -> Rc<Member> {
        let member = self.admit(server, &self.roster.pool.config(), Source::Notice);
        member.post.id.set(Some(id));
        member
    }

    pub fn forget_visitors(&self) {
        self.change_layouts(&[], |_| {});
    }

    fn members_for(&self, config: &PoolConfig, seats: &[(Id, Source)]) -> Vec<Rc<Member>> {
        let by_address = |member: Rc<Member>| (member.server.address.canonical(), member);
        let known: HashMap<_, _> = self.roster.all().into_iter().map(by_address).collect();
        let member_for = |(position, server): (usize, &ServerConfig)| {
            let admit = || {
                let seat = seats.get(position);
                let member = self.admit(server, config, seat.map_or(Source::File, |seat| seat.1));
                member.post.id.set(seat.map(|seat| seat.0));
                member
            };
            known.get(&server.address.canonical()).cloned().unwrap_or_else(admit)
        };
        config.servers.iter().enumerate().map(member_for).collect()
    }

    fn layout_of(&self, draft: &Draft) -> Layout {
        let members = self.members_for(&draft.config, &draft.seats);
        let config = &draft.config;
        let has_zones = config.zone.is_some() && config.servers.iter().any(|it| it.zone.is_some());
        for (member, server) in members.iter().zip(&config.servers) {
            member.label.replace(server.label.clone());
            let name = config.scheme.identity(&server.member());
            member.server.seat(&name, has_zones && server.zone != config.zone);
        }
        let servers = members.iter().map(|member| member.server.clone()).collect();
        Layout { placement: draft.placement.clone(), servers }
    }

    /// Puts `present` in force. `next` is the file's layout, while that waits for the fleet.
    pub fn install(&self, present: Draft, next: Option<Draft>, before: Before) {
        let (pool, config) = (&self.roster.pool, &present.config);
        let flush_on_overflow = config.journal.flush_on_overflow && !config.shared_servers;
        let journal = JournalConfig { flush_on_overflow, ..config.journal };
        pool.journal.lock().configure(journal, config.fleet.is_on());
        pool.hints.limit.store(journal.max_size, SeqCst);
        let (old, old_layout) = (pool.config(), pool.topology().layout.clone());
        let edited = is_edit(&old, config) && !matches!(before, Before::Same);
        let handed_over = self.handed_over(before, config);
        // Last, so that a server has the label that it has in the present layout.
        let next_layout = next.as_ref().map(|next| self.layout_of(next));
        let layout = self.layout_of(&present);
        self.next.replace(next);
        if let Some(change) = present.change.as_ref().filter(|_| edited) {
            info!(pool = config.name, "servers changed: {change}");
            pool.report().history.record(format!("servers changed: {change}"));
        }
        if edited && flush_on_overflow {
            self.flush_unlisted_copies();
        }
        if !handed_over.is_empty() {
            info!(pool = config.name, period = %humantime::format_duration(config.handover), "handover started");
        }
        // A flush that another proxy took while the edit waited has not reached the servers that it adds.
        let was_waiting = |server: &&Arc<Server>| edited && !old_layout.has(server.id);
        for member in
            layout.servers.iter().filter(was_waiting).filter_map(|it| self.roster.get(it.id))
        {
            pool.identities().check_again(member.server.id);
            member.probe_now.notify_one();
        }
        let unswept = if edited && handed_over.is_empty() { &old_layout.servers[..] } else { &[] };
        self.change_layouts(unswept, |topology| {
            if edited {
                topology.generation = topology.generation.next();
            }
            topology.old_layouts.splice(..0, handed_over);
            for old in &mut topology.old_layouts {
                old.layout.servers =
                    old.layout.servers.iter().map(|it| self.reseated(it, &layout)).collect();
            }
            (topology.config, topology.layout) = (Arc::new(present.config), layout);
            topology.next_layout = next_layout;
        });
        for member in self.roster.all() {
            if member.server.leaving.load(SeqCst) {
                self.roster.disown_if_recent(&member);
            }
        }
    }

    /// The layouts whose handover to `new` begins now, newest first.
    fn handed_over(&self, before: Before, new: &PoolConfig) -> Vec<OldLayout> {
        let (topology, since) = (self.roster.pool.topology(), Instant::now());
        let old = |layout, fingerprint, number| OldLayout {
            layout,
            since,
            until: since + new.handover,
            fingerprint,
            number,
            is_ending: false,
        };
        match before {
            Before::Own if is_edit(&topology.config, new) && !new.handover.is_zero() => {
                vec![old(topology.layout.clone(), fingerprint(&topology.config, new), None)]
            }
            Before::Own | Before::Same => Vec::new(),
            Before::Fleet(drafts) => {
                let newer = [new].into_iter().chain(drafts.iter().map(|(_, draft)| &draft.config));
                let edits = drafts.iter().zip(newer).map(|((number, draft), newer)| {
                    old(self.layout_of(draft), fingerprint(&draft.config, newer), Some(*number))
                });
                edits.collect()
            }
        }
    }

    /// A server whose address is not from the file gives way to the same server in the `present` layout.
    fn reseated(&self, server: &Arc<Server>, present: &Layout) -> Arc<Server> {
        let member = self.roster.get(server.id).filter(|it| it.post.source.get() != Source::File);
        let Some(id) = member.and_then(|member| member.post.id.get()) else {
            return server.clone();
        };
        let has_id = |other: &&Arc<Server>| {
            self.roster.get(other.id).is_some_and(|other| other.post.id.get() == Some(id))
        };
        present.servers.iter().find(has_id).unwrap_or(server).clone()
    }

    pub fn set_dialer(&self, dialer: Arc<Dialer>) {
        for member in self.roster.all() {
            self.roster.redirect(&member, member.endpoint().with_dialer(dialer.clone()));
        }
        self.dialer.replace(dialer);
        self.roster.publish(|_| {});
    }

    /// Puts a new server on the roster, and starts its jobs.
    fn admit(&self, config: &ServerConfig, pool: &PoolConfig, source: Source) -> Rc<Member> {
        let (roster, id) = (self.roster.clone(), self.next_id.replace(self.next_id.get() + 1));
        let server = Arc::new(Server::new(
            id,
            config.address.clone(),
            source == Source::Notice,
            roster.environment.workers,
        ));
        let (mut departed, address) = (self.departed.borrow_mut(), config.address.canonical());
        if let Some(position) = departed.iter().position(|departed| *departed == address) {
            departed.remove(position);
            if !pool.shared_servers {
                info!(
                    pool = pool.name,
                    server = config.label,
                    "server left with items that are now old, so it will be flushed"
                );
                roster.pool.journal.owe_flush(&server);
            }
        }
        let endpoint = Endpoint::new(config.address.clone(), self.dialer.borrow().clone());
        let (link, stop) = (roster.open_link(&server, endpoint), self.stop.child_token());
        let member = Rc::new(Member::new(server, config.label.clone(), link, source, stop.clone()));
        delayed_flush::inherit(&roster, &member);
        roster.insert(member.clone());
        let its_own = member.clone();
        spawn_local(stop.run_until_cancelled_owned(async move {
            let (roster, member) = (&*roster, &*its_own);
            let reaching = async {
                if source != Source::Unknown {
                    tokio::join!(
                        Monitor { roster, member }.run(),
                        NameFollower { roster, member }.run(),
                        Courier { roster, member }.run(),
                        Replayer::run(roster, member),
                    );
                }
            };
            tokio::join!(reaching, Guard { roster, member }.run(), Upkeep { roster, member }.run());
        }));
        member
    }

    /// An edit can make a server the owner of stale copies that the journal could not list. That
    /// includes one that has left and is still being handed over from.
    fn flush_unlisted_copies(&self) {
        let journal = &self.roster.pool.journal;
        for member in self.roster.all() {
            if journal.lock().has_unlisted_stale(member.server.id, Instant::now()) {
                journal.owe_flush(&member.server);
            }
        }
    }

    /// Publishes a change of layouts, and lets go of the servers that are in none of them any more. Those
    /// that are `unswept` still have keys of the pool's.
    pub fn change_layouts(&self, unswept: &[Arc<Server>], change: impl FnOnce(&mut Topology)) {
        self.roster.publish(change);
        for member in self.roster.remove_unused() {
            self.dismiss(&member, unswept.iter().any(|server| server.id == member.server.id));
        }
    }

    fn dismiss(&self, member: &Member, is_unswept: bool) {
        let (pool, server) = (&self.roster.pool, &member.server);
        member.stop.cancel();
        let has_entries = pool.journal.forget(server);
        // Otherwise it is flushed if it returns.
        if pool.config().shared_servers || member.post.source.get() != Source::File {
            member.post.id.get().inspect(|&id| self.roster.fleet.rely_on_hints(id));
        }
        self.roster.fleet.keep_counts(&member.post);
        pool.hints.forget(server.id);
        pool.report().refill.servers.remove(&server.id);
        pool.report().fleet.hints_waiting.remove(&server.id);
        if member.post.source.get() != Source::File {
            // It was never this proxy's to flush, or to speak for.
            return pool.identities().forget(server.id, false);
        }
        let has_keys = is_unswept || has_entries;
        let (location, mut identities) = (member.endpoint().location(), pool.identities());
        let stays_under_another_name = self.roster.all().iter().any(|other| {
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
        info!(
            pool = pool.name(),
            server = member.label(),
            "server has left the pool and can be switched off"
        );
    }
}

/// Whether keys may move.
fn is_edit(old: &PoolConfig, new: &PoolConfig) -> bool {
    !old.servers.is_empty() && !old.places_like(new)
}

/// The same in every proxy that makes the same edit, however its file is ordered.
fn fingerprint(old: &PoolConfig, new: &PoolConfig) -> u64 {
    let sides = [old, new].map(|pool| {
        let servers: BTreeSet<_> = pool
            .servers
            .iter()
            .map(|s| format!("{} {} {}", s.label, s.address, s.weight))
            .collect();
        let zones: BTreeSet<_> = pool.servers.iter().map(|s| &s.label).zip(pool.zones()).collect();
        match pool.copies() {
            1 => format!("{:?} {servers:?}", pool.scheme),
            copies => format!("{:?} {servers:?} {copies} {zones:?}", pool.scheme),
        }
    });
    xxh3_64(sides.join("\n").as_bytes())
}
