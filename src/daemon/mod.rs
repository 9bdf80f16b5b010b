//! The running proxy: start-up, signals, reload and shutdown.
//!
//! This is the control thread. It runs the listeners and every pool's background jobs on one tokio runtime, beside
//! the worker threads that carry the traffic.

mod admin;
mod error;
mod listener;
mod pools;
mod process;
mod security;
mod watcher;

use std::{path::PathBuf, rc::Rc, sync::Arc, time::Duration};

use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    task::LocalSet,
    time::{Instant, MissedTickBehavior, interval, sleep},
};
use tracing::{error, info, warn};

pub use self::error::Error;
use self::{error::Fault, listener::DRAIN, pools::Pools, watcher::Watcher};
use crate::{
    admin::{Phase, ProcessState, Server},
    config::Config,
    net::Resolver,
    proxy::Workers,
};

const POLL: Duration = Duration::from_millis(250);

/// Serves until SIGTERM or SIGINT, and then drains. If `file` is given, changes to it are applied as it is
/// saved and on SIGHUP.
///
/// It handles those signals and raises the limit on open files, for the whole process. It logs through
/// `tracing`, and must not be called from async code.
///
/// # Errors
///
/// If a listener cannot be bound, a certificate or key is unusable, or a thread cannot be started or dies.
pub fn run(config: Config, file: Option<PathBuf>) -> Result<(), Error> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Fault::Start)?;
    let served = LocalSet::new()
        .block_on(&runtime, async { Daemon::start(config, file).await?.serve().await });
    // A read from a mount that hangs would otherwise be waited for.
    runtime.shutdown_background();
    Ok(served?)
}

struct Daemon {
    /// The settings in force.
    config: Config,
    watcher: Option<Watcher>,
    workers: Rc<Workers>,
    pools: Pools,
    signals: Signals,
    process_state: ProcessState,
    _admin: Option<Server>,
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
}

impl Daemon {
    async fn start(config: Config, file: Option<PathBuf>) -> Result<Self, Fault> {
        let signals = Signals {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hang_up: signal(SignalKind::hangup())?,
        };
        tokio::task::spawn_local(process::tend_heap());
        let workers = Rc::new(Workers::start(config.threads, config.buffer_budget)?);
        let resolver = Arc::new(Resolver::new(config.name_servers.clone()));
        let pools = Pools::new(workers.clone(), resolver, &config);
        let (process_state, _admin) = admin::open(&config, file.as_deref(), &workers).await?;
        let mut daemon = Self {
            config: config.clone(),
            watcher: file.map(Watcher::new),
            workers,
            pools,
            signals,
            process_state,
            _admin,
        };
        info!(version = env!("CARGO_PKG_VERSION"), threads = config.threads, settings = %config.hash, "starting");
        daemon.apply(config).await?;
        daemon.process_state.enter(Phase::Ready);
        Ok(daemon)
    }

    /// Changes nothing unless it can change everything.
    async fn apply(&mut self, config: Config) -> Result<(), Fault> {
        let max_clients = process::room_for_clients(&config);
        let listeners = self.pools.bind(&config).await?;
        let warnings = config.warnings();
        warnings.iter().for_each(|warning| warn!("{warning}"));
        self.workers.set_max_clients(max_clients);
        self.workers.set_busy_poll(config.busy_poll);
        self.pools.apply(&config, listeners).await;
        self.process_state.show(self.pools.iter());
        self.process_state.configure(&config, warnings);
        self.config = config;
        Ok(())
    }

    async fn serve(mut self) -> Result<(), Fault> {
        let mut ticks = interval(POLL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut last_call = None;
        while last_call.is_none_or(|time| Instant::now() < time) {
            let Signals { terminate, interrupt, hang_up } = &mut self.signals;
            tokio::select! {
                _ = terminate.recv() => last_call = Some(self.grace(last_call, self.config.shutdown_grace)),
                _ = interrupt.recv() => last_call = Some(self.grace(last_call, Duration::ZERO)),
                _ = hang_up.recv() => self.reload(true).await,
                _ = ticks.tick() => self.reload(false).await,
            }
            if self.pools.stop_unused() {
                self.process_state.show(self.pools.iter());
            }
            if !self.workers.all_running() {
                return Err(Fault::WorkerDied);
            }
        }
        self.drain().await;
        Ok(())
    }

    /// When to stop accepting. A second signal cuts the grace period short.
    fn grace(&self, earlier: Option<Instant>, grace: Duration) -> Instant {
        if earlier.is_some() {
            return Instant::now();
        }
        self.process_state.enter(Phase::Stopping);
        info!(grace = %humantime::format_duration(grace), "shutting down");
        Instant::now() + grace
    }

    async fn drain(&mut self) {
        let leave_fleets = self.pools.stop_all().await;
        let deadline = Instant::now() + DRAIN;
        while self.workers.clients() > 0 && Instant::now() < deadline {
            sleep(Duration::from_millis(5)).await;
        }
        leave_fleets.await;
        info!(clients_cut_off = self.workers.clients(), "stopped");
    }

    async fn reload(&mut self, asked: bool) {
        let Some(watcher) = &mut self.watcher else {
            if asked {
                info!("there is no configuration file to reload");
            }
            return;
        };
        let (loaded, checked) = (watcher.poll(asked, &self.config).await, watcher.checked.clone());
        if let Some(loaded) = loaded {
            let outcome = match loaded {
                Ok(config) => self.apply_edited(config).await,
                Err(error) => Err(error.to_string()),
            };
            self.process_state.reloaded(&outcome);
            match outcome {
                Ok(()) => info!(settings = %self.config.hash, "configuration reloaded"),
                Err(cause) => error!("reload refused, so the running settings stay: {cause}"),
            }
        }
        // Only now, or `mcring wait` could take a file for applied that has only been read.
        self.process_state.checked(checked);
    }

    async fn apply_edited(&mut self, mut config: Config) -> Result<(), String> {
        if config.least_budget() > self.config.buffer_budget {
            return Err("that max_value_size needs a larger buffer_budget, and so a restart".into());
        }
        let kept = config.keep_until_restart(&self.config);
        self.apply(config).await.map_err(|fault| fault.to_string())?;
        kept.iter().for_each(|setting| warn!("the change to {setting} needs a restart"));
        self.process_state.await_restart(kept);
        Ok(())
    }
}
