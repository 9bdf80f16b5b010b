//! Refills one key in the background.

use tokio::time::sleep_until;

use crate::{
    control::context::JobContext,
    pool::fleet::SPREAD,
    protocol::KeyBuf,
    request::{self, Refilled},
};

pub async fn refill_key(context: &JobContext, key: &KeyBuf) -> Refilled {
    let pool = &context.pool;
    // Another proxy's write by the last layout may still be under way, and a copy made now would cost it its item.
    let switched_at = pool.topology().old_layouts.first().map(|old| old.since);
    if let Some(at) = switched_at.filter(|at| pool.has_other_proxies() && at.elapsed() < SPREAD) {
        sleep_until(at + SPREAD).await;
    }
    let _locked = request::lock(pool, key).await;
    let topology = request::settled_topology(pool, key.as_key()).await;
    request::refill(context, key, &topology.places(key.as_key())).await
}
