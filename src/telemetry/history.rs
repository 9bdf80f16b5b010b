//! The last few things that an operator would want to know happened.

use std::{collections::VecDeque, time::SystemTime};

const KEPT: usize = 50;

#[derive(Clone, Default)]
pub struct History(VecDeque<(SystemTime, String)>);

impl History {
    pub fn record(&mut self, what: String) {
        self.0.truncate(KEPT - 1);
        self.0.push_front((SystemTime::now(), what));
    }

    /// The same for what can be repeated so often that it would push out the rest. Only its last time is kept.
    pub fn record_latest(&mut self, what: String) {
        self.0.retain(|(_, earlier)| *earlier != what);
        self.record(what);
    }

    /// Newest first.
    pub fn iter(&self) -> impl Iterator<Item = &(SystemTime, String)> {
        self.0.iter()
    }
}
