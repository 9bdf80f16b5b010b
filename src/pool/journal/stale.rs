//! The keys that are stale on one server, and which of them have yet to be left as hints.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::{Excluded, Unbounded},
};

use super::entry::{KeyState, Serial, cost};
use crate::{
    pool::Unconfirmed,
    protocol::{Key, KeyBuf},
};

#[derive(Default)]
pub(super) struct StaleKeys {
    marks: BTreeMap<KeyBuf, Mark>,
    unhinted: BTreeSet<KeyBuf>,
    bytes: usize,
}

#[derive(Default)]
struct Mark {
    serial: Serial,
    unconfirmed: Vec<Unconfirmed>,
}

impl StaleKeys {
    pub fn len(&self) -> usize {
        self.marks.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn key_state(&self, key: Key<'_>) -> KeyState {
        match self.marks.get(key.bytes()) {
            Some(mark) if mark.is_unconfirmed() => KeyState::Blocked,
            Some(mark) => KeyState::Stale(mark.serial),
            None => KeyState::Clean,
        }
    }

    /// In order, beginning with the first that comes `after` that key.
    pub fn keys(&self, after: Option<&KeyBuf>) -> impl Iterator<Item = &KeyBuf> {
        let rest = self.marks.range::<KeyBuf, _>((after.map_or(Unbounded, Excluded), Unbounded));
        rest.map(|(key, _)| key)
    }

    pub fn mark(
        &mut self,
        key: &KeyBuf,
        serial: Serial,
        writes: Option<Unconfirmed>,
        needs_hint: bool,
    ) {
        if needs_hint {
            self.unhinted.insert(key.clone());
        } else {
            self.unhinted.remove(key);
        }
        let mark = self.marks.entry(key.clone()).or_insert_with(|| {
            self.bytes += cost(key.as_key());
            Mark::default()
        });
        mark.serial = serial;
        mark.unconfirmed.retain(Unconfirmed::may_land);
        mark.unconfirmed.extend(writes);
    }

    /// Does nothing if the key has been marked again since it had this serial number.
    pub fn clear(&mut self, key: Key<'_>, serial: Serial) {
        if self.marks.get(key.bytes()).is_some_and(|mark| mark.serial == serial) {
            self.marks.remove(key.bytes());
            self.unhinted.remove(key.bytes());
            self.bytes -= cost(key);
        }
    }

    /// Keeps the keys that a write may still land on, and with `only_hinted` those that have no hint.
    pub fn drop_marks(&mut self, only_hinted: bool) {
        let Self { marks, unhinted, bytes } = self;
        marks.retain(|key, mark| mark.is_unconfirmed() || (only_hinted && unhinted.contains(key)));
        unhinted.retain(|key| marks.contains_key(key));
        *bytes = marks.keys().map(|key| cost(key.as_key())).sum();
    }

    pub fn unhinted(&self) -> impl Iterator<Item = &KeyBuf> {
        self.unhinted.iter()
    }

    pub fn is_mostly_hinted(&self) -> bool {
        2 * self.unhinted.len() <= self.marks.len()
    }

    pub fn hinted(&mut self, key: Key<'_>) {
        self.unhinted.remove(key.bytes());
    }

    pub fn unhint_all(&mut self) {
        self.unhinted = self.marks.keys().cloned().collect();
    }

    pub fn unhint_failed(&mut self) {
        let failed = self.marks.iter().filter(|(_, mark)| !mark.unconfirmed.is_empty());
        self.unhinted.extend(failed.map(|(key, _)| key.clone()));
    }
}

impl Mark {
    fn is_unconfirmed(&self) -> bool {
        self.unconfirmed.iter().any(Unconfirmed::may_land)
    }
}
