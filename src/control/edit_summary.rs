//! Tells operators how many keys and copies an edit has moved.
//!
//! Working that out can take seconds, which is far longer than building the layout. A proxy that waited for it would
//! go on writing by the old layout after its fleet had switched. So a file waits for its summary before the fleet
//! hears of it, and a switch to any other layout goes ahead, and is logged when the summary is ready.

use std::{cell::Cell, sync::Arc};

use futures_util::{
    FutureExt,
    future::{LocalBoxFuture, OptionFuture, Shared},
};
use tokio::task::{JoinHandle, spawn_local};
use tracing::info;

use super::environment::{Computation, Environment};
use crate::{
    config::{Change, PoolConfig},
    placement::Placement,
    pool::Pool,
};

/// In words, how one layout differs from another.
#[derive(Clone)]
pub struct EditSummary(Shared<LocalBoxFuture<'static, String>>);

impl EditSummary {
    /// Begins to compare a layout with the one that `pool` has in force.
    pub fn begin(
        pool: &Pool,
        new: &PoolConfig,
        placement: &Arc<Placement>,
        environment: &Environment,
    ) -> Self {
        let (old, old_placement) = (pool.config(), pool.topology().layout.placement.clone());
        let (new, placement) = (new.clone(), placement.clone());
        let compare = move || Change::between(&old, &old_placement, &new, &placement).to_string();
        Self(environment.compute(Computation::Summary, compare).boxed_local().shared())
    }

    pub async fn until_ready(&self) {
        self.0.clone().await;
    }
}

/// Logs summaries in the order of their edits.
#[derive(Default)]
pub struct SummaryLog {
    /// Ends when the last summary has been logged.
    late: Cell<Option<JoinHandle<()>>>,
}

impl SummaryLog {
    pub fn add(&self, pool: &Arc<Pool>, EditSummary(words): EditSummary) {
        let earlier = self.late.take().filter(|task| !task.is_finished());
        if let Some(words) = words.clone().now_or_never().filter(|_| earlier.is_none()) {
            return log(pool, &words);
        }
        let pool = pool.clone();
        self.late.set(Some(spawn_local(async move {
            OptionFuture::from(earlier).await;
            log(&pool, &words.await);
        })));
    }
}

fn log(pool: &Pool, words: &str) {
    info!(pool = pool.name(), "servers changed: {words}");
    pool.report().history.record(format!("servers changed: {words}"));
}
