//! A client's `flush_all`. A server that does not confirm it is flushed before it serves again.

use std::time::SystemTime;

use tokio::time::Instant;

use super::{Answer, Cluster};
use crate::protocol::{Expiry, Failure, Kind, Order};

impl Cluster {
    pub(super) async fn flush(&self, delay: Expiry) -> Answer {
        // No item may be on its way between two servers.
        let _closed = self.gate.write().await;
        let again_at = delay.remaining(SystemTime::now()).map(|left| Instant::now() + left);
        let orders: Vec<_> = (self.keepers.borrow().values())
            .map(|keeper| {
                let order = keeper
                    .health
                    .borrow()
                    .is_up()
                    .then(|| self.order(&keeper.server, Order::Flush(delay)));
                (keeper.server.clone(), order)
            })
            .collect();
        let mut verdict: Option<Answer> = None;
        for (server, order) in orders {
            let answer = match order {
                Some(order) => order.await,
                None => Err(Failure::Ejected),
            };
            if answer.is_err() {
                self.pool.against(&server).owe_flush(server.id, again_at);
            }
            let all_well = verdict
                .as_ref()
                .is_none_or(|so_far| matches!(so_far, Ok(Some(reply)) if reply.kind == Kind::Ok));
            if all_well && self.pool.topology().layout.has(server.id) {
                verdict = Some(answer);
            }
        }
        verdict.unwrap_or(Err(Failure::Ejected))
    }
}
