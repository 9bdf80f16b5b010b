//! Lets one proxy of a fleet do a sweep, and the others learn that it is done.
//!
//! The lease is an ordinary item. Losing it costs a second sweep, which is harmless, so whenever it
//! cannot be read or written a proxy simply sweeps.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::{
    control::context::JobContext,
    protocol::{Key, MetaVerb, OwnedReply, Status},
    request::ask,
};

/// In seconds. A proxy that dies while sweeping holds the others up for this long.
const TERM: u64 = 15;
/// In seconds: how long the news that a sweep is done is kept.
const DONE_FOR: u64 = 600;
const POLL: Duration = Duration::from_secs(1);
const SWEEPING: &[u8] = b"sweeping";

pub struct SweepLease<'a> {
    context: &'a JobContext,
    key: String,
    taken: Instant,
}

impl<'a> SweepLease<'a> {
    /// Waits for the lease. Returns `None` if another proxy did this sweep, starting after `edited`.
    pub async fn take(context: &'a JobContext, fingerprint: u64, edited: Instant) -> Option<Self> {
        let mut lease = Self {
            context,
            key: format!("mcring:sweep:{fingerprint:016x}"),
            taken: Instant::now(),
        };
        while lease
            .ask(MetaVerb::Set, &format!(" ME T{TERM}"), Some(SWEEPING))
            .await
            .is_some_and(|r| r.as_reply().status() == Status::NotStored)
        {
            let Some(held) = lease.ask(MetaVerb::Get, " v t", None).await else { break };
            match started_ago(&held) {
                Some(ago) if ago < edited.elapsed() => return None,
                // It tells of an earlier edit that looked the same.
                Some(_) => break,
                None => sleep(POLL).await,
            }
        }
        lease.taken = Instant::now();
        Some(lease)
    }

    /// Holds the lease for as long as this is polled, and the sweep `gets_on`.
    pub async fn renew(&self, gets_on: impl Fn() -> bool) -> std::convert::Infallible {
        loop {
            sleep(Duration::from_secs(TERM / 3)).await;
            if gets_on() {
                self.ask(MetaVerb::Set, &format!(" T{TERM}"), Some(SWEEPING)).await;
            }
        }
    }

    pub async fn end(self, swept_all: bool) {
        if swept_all {
            let took = self.taken.elapsed().as_secs().to_string();
            self.ask(MetaVerb::Set, &format!(" T{DONE_FOR}"), Some(took.as_bytes())).await;
        } else {
            self.ask(MetaVerb::Delete, "", None).await;
        }
    }

    async fn ask(&self, verb: MetaVerb, flags: &str, value: Option<&[u8]>) -> Option<OwnedReply> {
        let key = Key::new(self.key.as_bytes())?;
        let server = self.context.pool.topology().target(key)?.clone();
        ask::meta(self.context, &server, verb, key, flags, value).await.ok()
    }
}

/// The longest time ago that a finished sweep can have begun, by the server's clock and not by ours.
fn started_ago(done: &OwnedReply) -> Option<Duration> {
    let done = done.as_reply();
    let took: u64 = str::from_utf8(done.data()).ok()?.parse().ok()?;
    let age = DONE_FOR.saturating_sub(done.number(b't')?);
    Some(Duration::from_secs(took.saturating_add(age + 2)))
}
