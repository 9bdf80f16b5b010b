//! What may happen in one kind of schedule, and what came of it.

use crate::control::Safeguard;

#[derive(Clone, Copy, Default)]
pub struct Scenario {
    /// Of each key, in the first file. With more than one, there may be zones, and edits may change both.
    pub copies: usize,
    /// Servers and paths freeze, slow down and are cut.
    pub cuts: bool,
    /// All cuts are of the same server, so the hints for it are always within reach.
    pub only_one_server: bool,
    /// Servers restart and evict, and clients flush.
    pub losses: bool,
    /// Proxies are killed. They exit and start in every schedule.
    pub kills: bool,
    /// New files are loaded by running proxies.
    pub reloads: bool,
    /// New files are rolled out by restarting the proxies of a named fleet.
    pub restarts: bool,
    /// `fleet_wait` is shorter than some proxies take to get a file.
    pub leaves_behind: bool,
    pub spare: SpareFor,
    pub without: Option<Safeguard>,
}

/// Which proxies have a spare. It is made of the servers that no list has.
#[derive(Clone, Copy, Default)]
pub enum SpareFor {
    #[default]
    Nobody,
    EveryOtherHost,
    All,
}

impl Scenario {
    pub fn has_edits(self) -> bool {
        self.reloads || self.restarts
    }

    /// Then nothing may miss, at any time, and counters and locks must be exact.
    pub fn is_faultless(self) -> bool {
        !(self.cuts || self.losses || self.kills || self.leaves_behind)
    }
}

#[derive(Default)]
pub struct Tally {
    pub hits: usize,
    pub old_values: Vec<String>,
    /// Reads of keys that were written once, before anything happened, and those of them that missed.
    pub untouched_reads: usize,
    pub untouched_misses: Vec<String>,
    /// Increments and locks, and those of them that were lost or given twice.
    pub updates: usize,
    pub wrong_updates: Vec<String>,
    /// Keys whose copies were compared in the end, and those of them whose copies differed or were too few.
    pub compared: usize,
    pub disagreements: Vec<String>,
    pub missing_copies: Vec<String>,
    pub unrecovered: Vec<String>,
    pub kills: usize,
    pub times_left_behind: usize,
    pub ejections: u64,
    pub moves: u64,
    pub refills: u64,
    pub hints_replayed: u64,
    /// For lost hints.
    pub flushes: u64,
}

impl Tally {
    pub fn add(&mut self, schedule: &str, one: Self) {
        let mark = |lines: Vec<String>| lines.into_iter().map(|line| format!("{schedule}: {line}"));
        self.hits += one.hits;
        self.old_values.extend(mark(one.old_values));
        self.untouched_reads += one.untouched_reads;
        self.untouched_misses.extend(mark(one.untouched_misses));
        self.updates += one.updates;
        self.wrong_updates.extend(mark(one.wrong_updates));
        self.compared += one.compared;
        self.disagreements.extend(mark(one.disagreements));
        self.missing_copies.extend(mark(one.missing_copies));
        self.refills += one.refills;
        self.unrecovered.extend(mark(one.unrecovered));
        self.kills += one.kills;
        self.times_left_behind += one.times_left_behind;
        self.ejections += one.ejections;
        self.moves += one.moves;
        self.hints_replayed += one.hints_replayed;
        self.flushes += one.flushes;
    }

    /// In per cent.
    pub fn untouched_hits(&self) -> f64 {
        100.0 - 100.0 * self.untouched_misses.len() as f64 / self.untouched_reads as f64
    }

    pub fn summary(&self) -> String {
        format!(
            "{} old values in {} hits, {:.2}% of {} untouched keys hit, {} of {} updates wrong, \
            {} of {} keys with copies that differ; {} refills, \
            {} kills, {} ejections, {} hints replayed, {} flushes, {} keys swept, {} times left behind",
            self.old_values.len(),
            self.hits,
            self.untouched_hits(),
            self.untouched_reads,
            self.wrong_updates.len(),
            self.updates,
            self.disagreements.len(),
            self.compared,
            self.refills,
            self.kills,
            self.ejections,
            self.hints_replayed,
            self.flushes,
            self.moves,
            self.times_left_behind
        )
    }
}
