//! `/slow.json`: the latest requests that were slow, failed or were refused.

use serde::{Deserialize, Serialize};

use super::process_state::State;
use crate::{
    pool::Pool,
    telemetry::{Cause, SlowRequest},
};

#[derive(Serialize, Deserialize)]
pub struct Slow {
    pub slow_request_seconds: f64,
    pub pools: Vec<Requests>,
}

#[derive(Serialize, Deserialize)]
pub struct Requests {
    pub name: String,
    pub shows_keys: bool,
    /// Newest first.
    pub requests: Vec<Request>,
}

#[derive(Serialize, Deserialize)]
pub struct Request {
    /// RFC 3339, in UTC.
    pub time: String,
    pub client: String,
    pub command: Option<String>,
    /// In printable ASCII, with backslash escapes.
    pub key: Option<String>,
    pub server: Option<String>,
    pub seconds: Option<f64>,
    /// `slow`, or one of the causes that the metrics have.
    pub cause: String,
    /// The error, in words.
    pub detail: Option<String>,
    /// Others in the same second, with the same cause and server.
    pub more: u64,
}

pub(super) fn report(state: &State) -> Slow {
    Slow {
        slow_request_seconds: state.settings.slow_request.as_secs_f64(),
        pools: state.pools.iter().map(|watched| requests(&watched.pool)).collect(),
    }
}

fn requests(pool: &Pool) -> Requests {
    let shows_keys = pool.diagnostics.shows_keys();
    let request = |it: SlowRequest| Request {
        time: humantime::format_rfc3339_millis(it.time).to_string(),
        client: it.client.to_string(),
        command: it.command.map(Into::into),
        key: it.key.filter(|_| shows_keys).map(|key| key.as_key().escaped()),
        server: it.server.as_deref().map(Into::into),
        seconds: it.took.map(|took| took.as_secs_f64()),
        cause: it.cause.name().into(),
        detail: match (it.cause, it.words.trim_ascii()) {
            (Cause::Failed(failure), _) => Some(failure.to_string()),
            (_, []) => None,
            (_, words) => Some(words.escape_ascii().to_string()),
        },
        more: it.more,
    };
    let requests = pool.diagnostics.slow_log.read().into_iter().map(request).collect();
    Requests { name: pool.name(), shows_keys, requests }
}
