//! One server of a pool, as every thread knows it.

use std::sync::{
    Arc, Mutex, MutexGuard, PoisonError,
    atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering},
};

use super::{ServerInfo, fleet::Id, stats_cache::StatsCache};
use crate::{
    config::Address,
    protocol::{Abilities, greeting::Profile},
    telemetry::{ServerStats, Shards},
};

pub type ServerId = u64;

/// How a server came into the pool.
#[derive(Clone, Copy, PartialEq)]
pub enum ServerKind {
    /// By this proxy's file, or as a server of the fleet's layout that it has no address for.
    Own,
    /// By an address that a notice gave.
    FromNotice,
    /// It belongs to the pool's spare, and only ever stands in.
    Spare,
}

/// What is known of the CAS numbers that a server's process gives out.
#[derive(Default)]
pub struct CasCounter {
    /// It has counted past this one.
    pub reached: AtomicU64,
    /// Held while it is made to count further.
    pub advancing: tokio::sync::Mutex<()>,
}

/// One address in one pool. It lasts through reloads for as long as it may hold the pool's items.
pub struct Server {
    pub id: ServerId,
    pub address: Address,
    pub stats: Shards<ServerStats>,
    /// Its last replies to `stats`.
    pub stats_cache: StatsCache,
    /// The journal may have something against it. While this is false nobody needs the journal's lock.
    pub(super) may_have_stale_keys: AtomicBool,
    /// It is in no layout any more, and the journal has forgotten it.
    pub(super) gone: AtomicBool,
    /// The file does not list it. It is only being handed over from, or about to be.
    pub not_in_file: AtomicBool,
    kind: ServerKind,
    /// Another proxy has passed it, and has other stand-ins for it than this one has.
    pub has_other_stand_ins: AtomicBool,
    /// The records of it that DNS no longer has, a bit for each.
    pub missing_from_dns: AtomicU8,
    /// The kinds of refusal that the log has told of, a bit for each.
    pub refusals_logged: AtomicU8,
    pub cas: CasCounter,
    /// The id of its name in the layout.
    name: AtomicU64,
    is_remote: AtomicBool,
    keeps_notices: AtomicBool,
    /// It has answered a client since the last probe.
    served: AtomicBool,
    profile: Mutex<Option<Arc<Profile>>>,
    info: Mutex<ServerInfo>,
}

impl Server {
    pub fn new(id: ServerId, address: Address, kind: ServerKind, workers: usize) -> Self {
        let info = ServerInfo { label: address.to_string().into(), zone: None, ejection: None };
        Self {
            id,
            address,
            info: info.into(),
            stats: Shards::new(workers),
            stats_cache: StatsCache::default(),
            may_have_stale_keys: false.into(),
            gone: false.into(),
            not_in_file: false.into(),
            kind,
            has_other_stand_ins: false.into(),
            name: 0.into(),
            is_remote: false.into(),
            keeps_notices: false.into(),
            missing_from_dns: 0.into(),
            refusals_logged: 0.into(),
            cas: CasCounter::default(),
            served: false.into(),
            profile: None.into(),
        }
    }

    /// The same server as the spare pool's `own`, under which its traffic is shown.
    pub fn spare(id: ServerId, own: &Self) -> Self {
        Self {
            stats: own.stats.share(),
            ..Self::new(id, own.address.clone(), ServerKind::Spare, 0)
        }
    }

    pub fn is_spare(&self) -> bool {
        self.kind == ServerKind::Spare
    }

    pub fn is_from_notice(&self) -> bool {
        self.kind == ServerKind::FromNotice
    }

    pub fn info(&self) -> MutexGuard<'_, ServerInfo> {
        self.info.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn label(&self) -> String {
        self.info().label.to_string()
    }

    pub fn set_label_and_zone(&self, label: &str, zone: Option<String>) {
        let mut info = self.info();
        (info.label, info.zone) = (label.into(), zone);
    }

    /// Takes note of what a layout says of it.
    pub fn set_layout_name(&self, name: &str, is_remote: bool) {
        self.name.store(Id::of(name).0, Ordering::Relaxed);
        self.is_remote.store(is_remote, Ordering::Relaxed);
    }

    /// The same in every proxy that has the same layout, whether or not they are a fleet.
    pub fn name(&self) -> Id {
        Id(self.name.load(Ordering::Relaxed))
    }

    /// Whether it is in another zone than this process.
    #[inline]
    pub fn is_remote(&self) -> bool {
        self.is_remote.load(Ordering::Relaxed)
    }

    /// Reads first, so that workers share the cache line and write to it only once a probe.
    #[inline]
    pub fn note_served(&self) {
        if !self.served.load(Ordering::Relaxed) {
            self.served.store(true, Ordering::Relaxed);
        }
    }

    /// Whether it has answered a client since this was last asked.
    pub fn take_served(&self) -> bool {
        self.served.swap(false, Ordering::Relaxed)
    }

    #[inline]
    pub fn may_have_stale_keys(&self) -> bool {
        self.may_have_stale_keys.load(Ordering::SeqCst)
    }

    pub fn is_gone(&self) -> bool {
        self.gone.load(Ordering::SeqCst)
    }

    /// What it said of itself on the last connection.
    pub fn profile(&self) -> Option<Arc<Profile>> {
        self.profile.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn abilities(&self) -> Option<Abilities> {
        self.profile.lock().unwrap_or_else(PoisonError::into_inner).as_ref().map(|it| it.abilities)
    }

    /// Whether it is known to be a memcached. A proxy would spread the fleet's items over servers of its own.
    pub fn keeps_notices(&self) -> bool {
        self.keeps_notices.load(Ordering::Relaxed)
    }

    /// Returns whether that is news.
    pub fn set_profile(&self, profile: Profile) -> bool {
        let mut known = self.profile.lock().unwrap_or_else(PoisonError::into_inner);
        let is_memcached = profile.identity.is_some() && !profile.abilities.proxy;
        self.keeps_notices.store(is_memcached, Ordering::Relaxed);
        let is_news = known.as_deref() != Some(&profile);
        *known = Some(profile.into());
        is_news
    }
}
