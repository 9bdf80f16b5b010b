//! Replies to `stats`, kept for a moment, so that however many ask, a server is asked only so often.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::Instant;

use crate::protocol::{Stats, StatsGroup};

const FRESH_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct StatsCache {
    known: Mutex<BTreeMap<StatsGroup, (Instant, Arc<Stats>)>>,
    asking: tokio::sync::Mutex<()>,
}

impl StatsCache {
    /// The last that were had, however old.
    pub fn last(&self, group: StatsGroup) -> Option<Arc<Stats>> {
        self.known().get(&group).map(|(_, stats)| stats.clone())
    }

    pub fn fresh(&self, group: StatsGroup) -> Option<Arc<Stats>> {
        let known = self.known();
        known
            .get(&group)
            .filter(|(had, _)| had.elapsed() < FRESH_FOR)
            .map(|(_, stats)| stats.clone())
    }

    /// Fresh figures, from `ask` if there are none.
    pub async fn get<E>(
        &self,
        group: StatsGroup,
        ask: impl AsyncFnOnce() -> Result<Stats, E>,
    ) -> Result<Arc<Stats>, E> {
        if let Some(stats) = self.fresh(group) {
            return Ok(stats);
        }
        let _alone = self.asking.lock().await;
        if let Some(stats) = self.fresh(group) {
            return Ok(stats);
        }
        let stats = Arc::new(ask().await?);
        self.known().insert(group, (Instant::now(), stats.clone()));
        Ok(stats)
    }

    pub fn forget(&self) {
        self.known().clear();
    }

    fn known(&self) -> MutexGuard<'_, BTreeMap<StatsGroup, (Instant, Arc<Stats>)>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
