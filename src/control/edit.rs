//! Puts new settings and layouts in force in a running pool, and begins a handover.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    rc::Rc,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use tokio::time::Instant;
use tracing::info;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    context::JobContext,
    edit_summary::{EditSummary, SummaryLog},
    environment::Computation,
    fleet::server::{AddressSource, Origin},
    membership::Membership,
};
use crate::{
    config::{JournalConfig, PoolConfig},
    placement::Placement,
    pool::{Layout, OldLayout, Server},
};

/// A layout that is ready to be installed.
#[derive(Clone)]
pub struct Draft {
    pub config: PoolConfig,
    pub placement: Arc<Placement>,
    /// How it differs from the layout that was in force when it was made.
    pub summary: Option<EditSummary>,
    /// In a fleet, each server's id and where its address is from.
    pub origins: Vec<Origin>,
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
    context: Rc<JobContext>,
    membership: Rc<Membership>,
    /// The layout that waits for the fleet, so that the switch to it takes no time.
    next: RefCell<Option<Draft>>,
    /// The same for a new file's, or for one that the fleet has announced and that the file does not have.
    prepared: RefCell<Option<Draft>>,
    summaries: SummaryLog,
}

impl Editor {
    pub fn new(context: Rc<JobContext>, membership: Rc<Membership>) -> Self {
        let (next, prepared, summaries) = Default::default();
        Self { context, membership, next, prepared, summaries }
    }

    /// For a pool that is in no fleet.
    pub async fn apply(&self, config: PoolConfig) {
        let draft = self.draft(config).await;
        self.membership.add_file_servers(&draft.config);
        self.install(draft, None, Before::Own);
    }

    /// Builds the placement of `config`, unless that is at hand.
    pub async fn draft(&self, config: PoolConfig) -> Draft {
        let JobContext { pool, environment, .. } = &*self.context;
        let (old, old_placement) = (pool.config(), pool.topology().layout.placement.clone());
        let is_same =
            |other: &PoolConfig| other.servers == config.servers && other.builds_like(&config);
        if is_same(&old) {
            return Draft { config, placement: old_placement, summary: None, origins: Vec::new() };
        }
        let at_hand = [&self.next, &self.prepared].into_iter().find_map(|draft| {
            draft.borrow().as_ref().filter(|draft| draft.config.builds_like(&config)).cloned()
        });
        let placement = match at_hand {
            Some(draft) if is_same(&draft.config) && draft.summary.is_some() => {
                return Draft { config, ..draft };
            }
            Some(draft) => draft.placement,
            None => {
                let config = config.clone();
                environment.compute(Computation::Placement, move || config.placement()).await.into()
            }
        };
        let summary = is_edit(&old, &config)
            .then(|| EditSummary::begin(pool, &config, &placement, environment));
        Draft { config, placement, summary, origins: Vec::new() }
    }

    /// Builds a layout ahead of the switch to it, which then takes no time.
    pub async fn prepare(&self, config: PoolConfig) -> Option<EditSummary> {
        let draft = self.draft(config).await;
        self.prepared.borrow_mut().insert(draft).summary.clone()
    }

    fn layout_of(&self, draft: &Draft) -> Layout {
        let members = self.membership.members_for(&draft.config, &draft.origins);
        let config = &draft.config;
        let has_zones = config.zone.is_some() && config.servers.iter().any(|it| it.zone.is_some());
        for (member, server) in members.iter().zip(&config.servers) {
            let known_zone = member.server.info().zone.take().filter(|_| !member.is_in_file.get());
            // The fleet's record of an old layout has zones only if they placed its copies.
            member.server.set_label_and_zone(&server.label, server.zone.clone().or(known_zone));
            let name = config.scheme.identity(&server.member());
            member.server.set_layout_name(&name, has_zones && server.zone != config.zone);
        }
        let servers = members.iter().map(|member| member.server.clone()).collect();
        Layout { placement: draft.placement.clone(), servers }
    }

    /// Puts `present` in force. `next` is the file's layout, while that waits for the fleet.
    pub fn install(&self, present: Draft, next: Option<Draft>, before: Before) {
        let (pool, config) = (&self.context.pool, &present.config);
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
        // A summary is of no use once the layout that it compares with has gone.
        self.next
            .replace(next.map(|next| Draft { summary: next.summary.filter(|_| !edited), ..next }));
        self.prepared.take();
        if let Some(summary) = present.summary.clone().filter(|_| edited) {
            self.summaries.add(pool, summary);
        }
        if edited && flush_on_overflow {
            self.flush_unlisted_copies();
        }
        if !handed_over.is_empty() {
            info!(pool = config.name, period = %humantime::format_duration(config.handover), "handover started");
        }
        // A flush that another proxy took while the edit waited has not reached the servers that it adds.
        let was_waiting = |server: &&Arc<Server>| edited && !old_layout.has(server.id);
        for member in layout
            .servers
            .iter()
            .filter(was_waiting)
            .filter_map(|it| self.context.members.get(it.id))
        {
            pool.identities().check_again(member.server.id);
            member.probe_now.notify_one();
        }
        let unswept = if edited && handed_over.is_empty() { &old_layout.servers[..] } else { &[] };
        self.membership.change_layouts(unswept, |topology| {
            if edited {
                topology.generation = topology.generation.next();
            }
            topology.old_layouts.splice(..0, handed_over);
            for old in &mut topology.old_layouts {
                // An operator who is waiting for a handover can cut it short, but not draw it out.
                old.until = old.until.min(old.since + present.config.handover);
                old.layout.servers =
                    old.layout.servers.iter().map(|it| self.as_in_present(it, &layout)).collect();
            }
            (topology.config, topology.layout) = (Arc::new(present.config), layout);
            (topology.next_layout, topology.next_is_read_from) = (next_layout, None);
        });
        for member in self.context.members.all() {
            if member.server.not_in_file.load(SeqCst) {
                self.context.disown_if_recent(&member);
            }
        }
    }

    /// The layouts whose handover to `new` begins now, newest first.
    fn handed_over(&self, before: Before, new: &PoolConfig) -> Vec<OldLayout> {
        let (topology, since) = (self.context.pool.topology(), Instant::now());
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
    fn as_in_present(&self, server: &Arc<Server>, present: &Layout) -> Arc<Server> {
        let member = self
            .context
            .members
            .get(server.id)
            .filter(|it| it.in_fleet.source.get() != AddressSource::File);
        let Some(id) = member.and_then(|member| member.in_fleet.id.get()) else {
            return server.clone();
        };
        let has_id = |other: &&Arc<Server>| {
            self.context
                .members
                .get(other.id)
                .is_some_and(|other| other.in_fleet.id.get() == Some(id))
        };
        present.servers.iter().find(has_id).unwrap_or(server).clone()
    }

    /// An edit can make a server the owner of stale copies that the journal could not list. That
    /// includes one that has left and is still being handed over from.
    fn flush_unlisted_copies(&self) {
        let journal = &self.context.pool.journal;
        for member in self.context.members.all() {
            if journal.lock().has_unlisted_stale(member.server.id, Instant::now()) {
                journal.owe_flush(&member.server);
            }
        }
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
