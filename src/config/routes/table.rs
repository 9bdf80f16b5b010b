//! Where a listener sends each key, once the routes of the pools that it reaches have been followed too.

use serde::{Deserialize, Serialize};

use super::prefix_map::PrefixMap;
use crate::protocol::MAX_KEY;

/// One destination of a key: a pool, and the name that the key has there.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(String, usize)", into = "(String, usize)")]
pub(crate) struct Leg {
    pub pool: String,
    /// How many bytes are taken off the front of the key.
    pub strip: usize,
}

/// Where the writes and the reads of one prefix go. Neither list is empty.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Legs {
    /// Each of these gets every write, and the first one's reply goes to the client.
    pub writes: Vec<Leg>,
    /// This listener's plain reads go to the first. The rest are where the other pools in `writes` send their reads.
    pub reads: Vec<Leg>,
}

pub(crate) type RouteTable = PrefixMap<Legs>;

impl Legs {
    pub fn only(pool: &str, strip: usize) -> Self {
        let legs = vec![Leg { pool: pool.to_owned(), strip }];
        Self { writes: legs.clone(), reads: legs }
    }

    /// The legs of both lists. A leg that is both written and read comes twice.
    pub fn iter(&self) -> impl Iterator<Item = &Leg> {
        self.writes.iter().chain(&self.reads)
    }

    pub fn has(&self, leg: &Leg) -> bool {
        self.iter().any(|own| own == leg)
    }
}

impl From<(String, usize)> for Leg {
    fn from((pool, strip): (String, usize)) -> Self {
        Self { pool, strip }
    }
}

impl From<Leg> for (String, usize) {
    fn from(Leg { pool, strip }: Leg) -> Self {
        (pool, strip)
    }
}

pub(crate) fn is_prefix(text: &str) -> bool {
    text.len() <= MAX_KEY && !text.contains(|c: char| c == ' ' || c.is_control())
}

/// The table of a pool that has no routes.
pub(crate) fn plain_table(pool: &str) -> RouteTable {
    PrefixMap::new(Legs::only(pool, 0), [])
}
