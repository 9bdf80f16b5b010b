//! Notices that the process has been suspended, and has the worker wait until the fleet's notices have been read.
//!
//! A fleet takes a proxy that has been silent for dead, and may have changed its layout. The requests that have piled
//! up meanwhile must not be routed by the old one.

use std::{
    sync::mpsc,
    time::{Duration, Instant},
};

use super::clients::Clients;
use crate::pool::Event;

/// A worker that is this late for its housekeeping has not been running.
const SUSPENDED: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Suspension {
    /// When the worker last found that it had been suspended.
    resumed_at: Option<Instant>,
}

impl Suspension {
    /// For housekeeping that was `due` then. Moves `now` on by the time that it has waited.
    #[cold]
    pub fn catch_up_if_late(&mut self, clients: &Clients, due: Instant, now: &mut Instant) {
        if *now >= due + SUSPENDED {
            self.resumed_at = Some(*now);
            catch_up(clients, now);
        }
    }

    /// For a listener's first client. If the worker has just resumed, it did not know that listener's pools then.
    pub fn catch_up_if_recent(&self, clients: &Clients, now: &mut Instant) {
        if self.resumed_at.is_some_and(|at| *now < at + 2 * SUSPENDED) {
            catch_up(clients, now);
        }
    }
}

/// Nothing is sent on the channel. It closes when every job has dropped its sender.
fn catch_up(clients: &Clients, now: &mut Instant) {
    let (done, all_done) = mpsc::channel();
    for (_, router) in &clients.routers {
        router.pool.tell(Event::CatchUp(done.clone()));
    }
    for (_, frontend) in &clients.frontends {
        frontend.shared.catch_up(done.clone());
    }
    drop(done);
    let _ = all_done.recv_timeout(SUSPENDED);
    *now = Instant::now();
}
