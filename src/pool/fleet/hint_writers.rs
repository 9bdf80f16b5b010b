//! The lists of hints that this process writes to, as its threads share them.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::time::Instant;

use super::{Id, OVERDUE, keys};
use crate::{
    pool::{journal::cost, server::ServerId},
    protocol::KeyBuf,
};

/// memcached copies an item for each `append`, so pages are small.
const PAGE_SIZE: usize = 4096;
/// When a round has been open for this long, every other proxy has stopped serving from the server.
const CONTESTED: Duration = OVERDUE.saturating_add(Duration::from_millis(700));

#[derive(Default)]
pub struct HintWriters {
    /// By the server that has missed the writes, and the one that holds the list.
    open: Mutex<BTreeMap<(ServerId, ServerId), Arc<HintWriter>>>,
    /// The bytes that the keys of all open rounds count for. `limit`, which is `journal.max_size`, bounds them.
    bytes: Arc<AtomicUsize>,
    pub limit: AtomicUsize,
    /// A stand-in has had a write with no hint.
    pub any_skipped: AtomicBool,
    /// The hints left since the process began.
    pub left: AtomicU64,
}

impl HintWriters {
    pub fn get(&self, missed: ServerId, holder: ServerId) -> Option<Arc<HintWriter>> {
        self.lock().get(&(missed, holder)).cloned()
    }

    /// Its pages are numbered from `first_page`.
    pub fn open(&self, missed: ServerId, holder: ServerId, list: Id, round: u64, first_page: Id) {
        let writer = HintWriter {
            list,
            head: keys::head(list),
            round: Round::new(round).into(),
            opening_page: ().into(),
            next_page: first_page.0.into(),
            is_replayed: false.into(),
            all_bytes: self.bytes.clone(),
        };
        self.lock().insert((missed, holder), writer.into());
    }

    pub fn retain(&self, keep: impl Fn(Id) -> bool) {
        self.lock().retain(|_, writer| keep(writer.list));
    }

    /// For a server that has left the pool.
    pub fn forget(&self, server: ServerId) {
        self.lock().retain(|&(missed, holder), _| missed != server && holder != server);
    }

    pub fn of_list(&self, list: Id) -> Option<Arc<HintWriter>> {
        self.lock().values().find(|writer| writer.list == list).cloned()
    }

    /// Whether the lists are over their limit, and this one is among the longer.
    pub fn overflows(&self, writer: &HintWriter) -> bool {
        let all = self.bytes.load(Relaxed);
        all > self.limit.load(Relaxed) && {
            let lists = self.lock().len();
            writer.round().bytes.saturating_mul(lists) >= all
        }
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<(ServerId, ServerId), Arc<HintWriter>>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// This process's part of one list.
pub struct HintWriter {
    pub list: Id,
    pub head: KeyBuf,
    round: Mutex<Round>,
    /// Held while a page is added, so that a burst of writes adds only one.
    pub opening_page: tokio::sync::Mutex<()>,
    next_page: AtomicU64,
    /// Somebody has begun a new round, and so reaches the server.
    is_replayed: AtomicBool,
    all_bytes: Arc<AtomicUsize>,
}

struct Round {
    number: u64,
    seen_at: Instant,
    /// The last takes new keys.
    pages: Vec<Id>,
    room: usize,
    /// The keys that are certainly on those pages, and need not be appended again.
    keys: HashSet<KeyBuf>,
    bytes: usize,
    /// How many of them the list's size has been told of.
    reported: usize,
}

/// Where one hint goes.
#[derive(Clone, Copy)]
pub struct Reservation {
    pub round: u64,
    /// `None` if the round has the key already.
    pub page: Option<Id>,
    /// Another proxy may be writing to the server that this one has ejected.
    pub is_contested: bool,
}

impl Round {
    fn new(number: u64) -> Self {
        let (pages, keys) = Default::default();
        Self { number, seen_at: Instant::now(), pages, room: 0, keys, bytes: 0, reported: 0 }
    }
}

impl HintWriter {
    /// Takes room for `key`. If there is none, returns the round that needs another page.
    pub fn reserve(&self, key: &KeyBuf, has_other_proxies: bool) -> Result<Reservation, u64> {
        let mut round = self.round();
        let mut page = None;
        if !round.keys.contains(key) {
            let room = round.room.checked_sub(key.as_key().bytes().len() + 2);
            round.room = room.ok_or(round.number)?;
            page = round.pages.last().copied();
        }
        let is_watched = has_other_proxies || self.is_replayed.load(Relaxed);
        let is_contested = is_watched && round.seen_at.elapsed() < CONTESTED;
        Ok(Reservation { round: round.number, page, is_contested })
    }

    pub fn name_page(&self) -> Id {
        Id(self.next_page.fetch_add(1, Relaxed))
    }

    /// The index of this round has the page.
    pub fn add_page(&self, number: u64, page: Id) {
        let mut round = self.round();
        if round.number == number {
            round.pages.push(page);
            round.room = PAGE_SIZE;
        }
    }

    /// The page takes no more keys.
    pub fn end_page(&self, page: Id) {
        let mut round = self.round();
        if round.pages.last() == Some(&page) {
            round.room = 0;
        }
    }

    pub fn appended(&self, number: u64, key: &KeyBuf) {
        let mut round = self.round();
        if round.number == number && round.keys.insert(key.clone()) {
            round.bytes += cost(key.as_key());
            self.all_bytes.fetch_add(cost(key.as_key()), Relaxed);
        }
    }

    /// The head has shown that this round is open.
    pub fn follow(&self, number: u64) {
        let mut round = self.round();
        if number > round.number {
            self.all_bytes.fetch_sub(round.bytes, Relaxed);
            self.is_replayed.store(true, Relaxed);
            *round = Round::new(number);
        }
    }

    pub fn pages(&self) -> Vec<Id> {
        self.round().pages.clone()
    }

    /// The keys that have been appended since this was last asked.
    pub fn take_unreported(&self) -> u64 {
        let mut round = self.round();
        let all = round.keys.len();
        (all - std::mem::replace(&mut round.reported, all)) as u64
    }

    fn round(&self) -> MutexGuard<'_, Round> {
        self.round.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for HintWriter {
    fn drop(&mut self) {
        self.all_bytes.fetch_sub(self.round().bytes, Relaxed);
    }
}
