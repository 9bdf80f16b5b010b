//! Refills one key in the background.

use crate::{
    control::roster::Roster,
    protocol::KeyBuf,
    request::{self, Refilled},
};

pub async fn refill_key(roster: &Roster, key: &KeyBuf) -> Refilled {
    let pool = &roster.pool;
    let _locked = request::lock(pool, key).await;
    let topology = request::settled_topology(pool, key.as_key()).await;
    request::refill(roster, key, &topology.places(key.as_key())).await
}
