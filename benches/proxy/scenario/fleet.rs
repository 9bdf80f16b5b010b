//! What a fleet costs each server, at several sizes. The load is linear if the figures for each proxy stay level.

use std::{
    thread,
    time::{Duration, Instant},
};

use crate::{
    error::Result,
    load::{Application, Tally},
    report::{Column, ERRORS, Figures, RATE, Table, column},
    rig::{ALONE, Meter, Process, Rig, SERVERS, ports},
};

const BASELINE: &str = "quiet, fleet = false";
const BYTES: Column = column("bytes/s", 0);
const KEYS: usize = 20_000;
/// Long enough for proxies that have just started to have found each other.
const JOINING: Duration = Duration::from_secs(5);
/// Long enough that one probe more or less makes little difference.
const QUIET: Duration = Duration::from_secs(20);

/// The servers, of which the last joins by the edit, and a meter in front of each.
struct Servers {
    meters: Vec<Meter>,
    _processes: Vec<Process>,
}

pub fn fleet(rig: &Rig) -> Result<Table> {
    let mut table = Table::comparing(&[RATE, BYTES], BASELINE);
    for size in &rig.options.proxies {
        let size = size.get();
        let case = format!("{size} {}", if size == 1 { "proxy" } else { "proxies" });
        table.add(&case, BASELINE, alone(rig, size)?);
        for (phase, figures) in together(rig, size).map_err(|error| format!("{case}: {error}"))? {
            table.add(&case, phase, figures);
        }
    }
    Ok(table)
}

fn alone(rig: &Rig, size: usize) -> Result<Figures> {
    let servers = Servers::start(rig)?;
    let _proxies = start(rig, &servers, size, ALONE)?;
    servers.measure(size, rest)
}

/// An old value in any phase, or in the audit of every key after it, fails the run.
fn together(rig: &Rig, size: usize) -> Result<Vec<(&'static str, Figures)>> {
    let (servers, period) = (Servers::start(rig)?, rig.options.period());
    // A hundred proxies on a few cores wait their turn, and that must not look like a failed server.
    let settings =
        format!("fleet = 'bench'\ntimeout = '5s'\nhandover = '{}ms'", period.as_millis());
    let proxies = start(rig, &servers, size, &settings)?;
    let all_logged = |event: &str, waited| {
        proxies.iter().try_fold(true, |all, proxy| -> Result<_> {
            Ok(all && proxy.has_logged(event, waited)?)
        })
    };
    // No client has connected yet, so these are the proxies' own requests alone.
    let mut phases = vec![("quiet", servers.measure(size, rest)?)];

    let mut application = Application::start(&ports(&proxies), rig.options.scaled(KEYS))?;
    let mut phase = |name, begin: &dyn Fn() -> Result, done: &dyn Fn(Duration) -> Result<bool>| {
        let mut figures = servers.measure(size, || {
            begin()?;
            application.run_until(done)
        })?;
        let untouched = application.audit().map_err(|error| format!("after {name}: {error}"))?;
        figures.push((column("untouched_hit_%", 2), untouched.hit_percent()));
        phases.push((name, figures));
        eprintln!("fleet of {size}: {name} is done");
        Result::Ok(())
    };
    phase("healthy", &|| Ok(()), &|waited| Ok(waited >= period))?;

    let cut = || {
        servers.meters[0].cut();
        Ok(())
    };
    phase("outage", &cut, &|waited| Ok(waited >= period && all_logged("server ejected", waited)?))?;
    let restore = || {
        servers.meters[0].restore();
        Ok(())
    };
    phase("return", &restore, &|waited| all_logged("server readmitted", waited))?;

    let edit = || {
        let servers = servers.ports(SERVERS + 1);
        proxies
            .iter()
            .try_for_each(|proxy| rig.configure(proxy.port, &servers, &settings).map(drop))
    };
    phase("edit", &edit, &|waited| all_logged("handover finished", waited))?;
    Ok(phases)
}

fn start(rig: &Rig, servers: &Servers, size: usize, settings: &str) -> Result<Vec<Process>> {
    let proxies = (0..size).map(|_| rig.sidecar(&servers.ports(SERVERS), settings));
    let proxies = proxies.collect::<Result<_>>()?;
    thread::sleep(JOINING);
    Ok(proxies)
}

fn rest() -> Result<Tally> {
    thread::sleep(QUIET);
    Ok(Tally::default())
}

impl Servers {
    fn start(rig: &Rig) -> Result<Self> {
        let processes = rig.servers(SERVERS + 1)?;
        let meters = processes.iter().map(|server| Meter::start(server.port));
        Ok(Self { meters: meters.collect::<Result<_>>()?, _processes: processes })
    }

    fn ports(&self, count: usize) -> Vec<u16> {
        self.meters[..count].iter().map(|meter| meter.port).collect()
    }

    /// The mean over the servers that could be reached, of all that they were sent during `phase`, and their replies.
    fn measure(&self, proxies: usize, phase: impl FnOnce() -> Result<Tally>) -> Result<Figures> {
        let take = || self.meters.iter().map(Meter::take).collect::<Vec<_>>();
        take();
        let began = Instant::now();
        let clients = phase()?;
        let (readings, seconds) = (take(), began.elapsed().as_secs_f64());

        let busiest = readings.iter().map(|reading| reading.requests).max().unwrap_or(0);
        // One that has just been cut off may have had a last few requests.
        let reached: Vec<_> = readings.iter().filter(|r| r.requests * 100 > busiest).collect();
        let each = |total: u64| total as f64 / reached.len() as f64 / seconds;
        let requests = each(reached.iter().map(|reading| reading.requests).sum());
        let bytes = each(reached.iter().map(|reading| reading.bytes).sum());
        Ok(vec![
            (column("seconds", 1), seconds),
            (RATE, requests),
            (column("clients_req/s", 0), each(clients.requests)),
            (column("busiest_req/s", 0), busiest as f64 / seconds),
            (BYTES, bytes),
            (column("req/s/proxy", 2), requests / proxies as f64),
            (column("bytes/s/proxy", 0), bytes / proxies as f64),
            (ERRORS, clients.errors as f64),
        ])
    }
}
