//! Runs one schedule on a virtual clock of its own.

use std::{
    cell::Cell,
    fmt,
    ops::{Range, RangeInclusive},
    panic,
    sync::Once,
};

use tokio::{task::LocalSet, time::Instant};
use tracing::Level;
use tracing_subscriber::fmt::{format::Writer, time::FormatTime};

thread_local! {
    /// The seed that this thread is running, until something panics.
    static RUNNING: Cell<Option<u64>> = const { Cell::new(None) };
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect(name))
}

/// The seeds of one kind of schedule: `usual` many, unless the environment asks for others.
pub fn seeds(usual: u64) -> Range<u64> {
    let first = setting("FIRST_SEED").unwrap_or(0);
    first..first + setting("SCHEDULES").unwrap_or(usual)
}

/// The numbers of copies that each kind of schedule runs with, unless the environment asks for one of them.
pub fn copies() -> RangeInclusive<usize> {
    setting("COPIES").map_or(1..=3, |copies| copies as usize..=copies as usize)
}

pub fn run<T>(seed: u64, schedule: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    fastrand::seed(seed);
    let _entered = runtime.enter();
    let _traced = setting("TRACE").map(|_| {
        let log = tracing_subscriber::fmt().with_timer(Elapsed(Instant::now())).with_test_writer();
        let log = log.with_max_level(Level::DEBUG).with_ansi(false).with_target(false);
        tracing::subscriber::set_default(log.finish())
    });
    watch_for_panics();
    RUNNING.set(Some(seed));
    let result = LocalSet::new().block_on(&runtime, schedule);
    assert!(RUNNING.take().is_some(), "seed {seed}: a task panicked");
    result
}

/// tokio would only end the task that panics, and the schedule might pass without it.
fn watch_for_panics() {
    static WATCHING: Once = Once::new();
    WATCHING.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if let Some(seed) = RUNNING.take() {
                eprintln!("seed {seed} panics");
            }
            report(panic);
        }));
    });
}

struct Elapsed(Instant);

impl FormatTime for Elapsed {
    fn format_time(&self, out: &mut Writer<'_>) -> fmt::Result {
        write!(out, "{:7.3}", self.0.elapsed().as_secs_f64())
    }
}
