//! `mcring wait`: returns when a running proxy has its file in force, and no keys are being moved or copied.
//!
//! A script may run it in the instant after it has saved the file or restarted a server, before the proxy has noticed.
//! So it is not enough that nothing is under way: the proxy must also have looked since.

use std::{
    io::{self, Write},
    thread,
    time::{Duration, Instant},
};

use clap::Args;
use humantime::format_duration;

use super::{Failure, admin::Target, input::Input, logging::note};
use crate::{
    admin::status::{Pool, Status, printable},
    config,
};

const POLL: Duration = Duration::from_millis(200);
/// How long the port may be silent when there is no time-out. A proxy that is being restarted is back sooner.
const SILENCE: Duration = Duration::from_secs(10);
/// The least time that the proxy is given to look, however short the time-out.
const ONE_LOOK: Duration = Duration::from_secs(3);

#[derive(Args)]
#[command(
    after_help = "With --config, it also waits until the proxy's own file has the same settings as that one.

Examples:
  mv bigger.toml mcring.toml && mcring wait --timeout 30m
  mcring wait --admin 127.0.0.1:9211 --config bigger.toml"
)]
pub(super) struct Wait {
    #[command(flatten)]
    target: Target,
    /// Give up with exit code 1 after this long, such as 30m [default: no limit]
    #[arg(long, value_name = "DURATION", value_parser = |text: &str| config::duration(text, Duration::ZERO))]
    timeout: Option<Duration>,
}

/// What one answer of the proxy's comes to.
enum Progress {
    Done,
    /// Nothing is under way, but the proxy has not looked lately enough to be sure.
    Unconfirmed(&'static str),
    Waiting(String),
}

impl Wait {
    pub fn run(self) -> Result<(), Failure> {
        let file = self.target.config.as_deref().map(Input::read).transpose()?;
        let wanted =
            file.as_ref().map(|file| config::hash_of(&file.bytes, &file.origin)).transpose()?;
        let mut wanted = wanted.map(|hash| hash.to_string());
        let (mut admin, began) = (self.target.find_with(file.as_ref())?, Instant::now());
        admin.patience = admin.patience.min(self.timeout.unwrap_or(SILENCE).max(ONE_LOOK));
        let (mut heard, mut busy, mut said) = (began, began, String::new());
        loop {
            let asked = Instant::now();
            let progress = match admin.fetch::<Status>("/status.json") {
                Ok(fetched) if fetched.report.settings_hash.is_none() => {
                    return Err(admin.too_old());
                }
                Ok(fetched) => {
                    heard = asked;
                    // Once it has arrived, the file may be edited again, as it is to shorten a handover.
                    let has =
                        fetched.report.file.as_ref().and_then(|file| file.settings_hash.as_ref());
                    wanted.take_if(|wanted| Some(&*wanted) == has);
                    judge(&fetched.report, wanted.as_deref(), asked - began, asked - busy)?
                }
                Err(silence) if self.timeout.is_none() && heard.elapsed() >= SILENCE => {
                    return Err(silence);
                }
                Err(silence) => Progress::Waiting(silence.to_string()),
            };
            let (reason, least) = match progress {
                Progress::Done => return Ok(writeln!(io::stdout(), "done")?),
                Progress::Unconfirmed(reason) => (reason.to_owned(), ONE_LOOK),
                Progress::Waiting(reason) => {
                    busy = Instant::now();
                    // Figures change all the time, and would fill a script's log.
                    let gist = reason.replace(|c: char| c.is_ascii_digit(), "");
                    if std::mem::replace(&mut said, gist) != said {
                        note("waiting", &printable(&reason));
                    }
                    (reason, Duration::ZERO)
                }
            };
            if let Some(limit) = self.timeout.filter(|&limit| began.elapsed() >= limit.max(least)) {
                let (limit, reason) = (format_duration(limit), printable(&reason));
                return Err(Failure::Failed(format!("gave up after {limit}: {reason}")));
            }
            thread::sleep(POLL);
        }
    }
}

/// The proxy must have read its file within the time `waited`. It must have asked its servers within the time that has
/// been `quiet`, since an edit can call for a refill. The error is something that no waiting would mend.
fn judge(
    status: &Status,
    wanted: Option<&str>,
    waited: Duration,
    quiet: Duration,
) -> Result<Progress, Failure> {
    let is_within =
        |time: Duration, ago: Option<f64>| ago.is_some_and(|ago| ago < time.as_secs_f64());
    let fail = |cause: String| Err(Failure::Failed(printable(&cause)));
    if status.state != "ready" {
        return Ok(Progress::Waiting(format!("the proxy is not ready: {}", status.state)));
    }
    let is_file_checked =
        status.file.as_ref().is_none_or(|file| is_within(waited, file.checked_seconds_ago));
    let refusal = status.reload_error.as_ref().filter(|_| is_file_checked);
    match (&status.file, wanted) {
        (None, Some(_)) => {
            return fail("the proxy has no file, since it was started with --server".into());
        }
        (Some(file), Some(wanted))
            if is_file_checked && file.settings_hash.as_deref() != Some(wanted) =>
        {
            let refused =
                refusal.map_or(String::new(), |cause| format!(", and has been refused: {cause}"));
            return Ok(Progress::Waiting(format!(
                "the proxy's {} does not have those settings yet{refused}",
                file.path
            )));
        }
        _ => {}
    }
    if let Some(cause) = refusal {
        return fail(format!("the proxy has refused the file: {cause}"));
    }
    if let Some((pool, reason)) =
        status.pools.iter().find_map(|pool| Some((&pool.name, under_way(pool)?)))
    {
        return Ok(Progress::Waiting(format!("pool {pool}: {reason}")));
    }
    if !is_file_checked {
        return Ok(Progress::Unconfirmed("the proxy has not managed to read its file again"));
    }
    let mut replicated = status.pools.iter().filter(|pool| pool.replicas > 1);
    if !replicated.all(|pool| is_within(quiet, pool.refills_checked_seconds_ago)) {
        return Ok(Progress::Unconfirmed(
            "the proxy has not managed to ask its servers whether they lack copies",
        ));
    }
    // Last, so that whoever has also removed a server still learns when that may be switched off.
    if !status.restart_needed.is_empty() {
        let settings = status.restart_needed.join(", ");
        return fail(format!(
            "the change to {settings} needs a restart; the rest of the file is in force, and nothing is under way"
        ));
    }
    for pool in status
        .pools
        .iter()
        .filter(|it| it.fleet.as_ref().is_some_and(|fleet| fleet.edit_waits_for.is_some()))
    {
        let warning = format!(
            "pool {}: other proxies have an edit that this proxy's file lacks, and wait for it",
            pool.name
        );
        note("warning", &printable(&warning));
    }
    Ok(Progress::Done)
}

fn under_way(pool: &Pool) -> Option<String> {
    let fleet = pool.fleet.as_ref();
    let servers = pool.servers_wait_for.as_deref().map(|wait| match (wait, fleet) {
        ("discovery", _) => "discovery has yet to answer".to_owned(),
        (_, Some(fleet)) if fleet.is_left_behind => {
            "this proxy was left behind, and needs the file that the others have".to_owned()
        }
        _ => match fleet.and_then(|fleet| fleet.edit_waits_for) {
            Some(count @ 1..) => format!("the edit is waiting for {count} of the fleet's proxies"),
            _ => "the fleet is about to switch to the edit".to_owned(),
        },
    });
    let routes = pool
        .routing
        .waiting_for
        .as_ref()
        .map(|wait| format!("the routes are waiting for the {wait}"));
    let handover = pool.handover.as_ref().map(|handover| format!("handover: {handover}"));
    let refill = pool.servers.iter().find_map(|server| match &server.refill {
        _ if pool.replicas > 1 && !server.is_up() => Some(format!("{} is ejected", server.name)),
        Some(refill) => Some(format!("{} is being refilled: {}%", server.name, refill.percent)),
        None => None,
    });
    servers.or(routes).or(handover).or(refill)
}
