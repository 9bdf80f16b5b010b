//! What a fleet costs its servers: when it is quiet, in an outage with writes, and through an edit.
//!
//! The fleet has four servers and gains a fifth. In the outage one of them refuses connections for ten
//! seconds, and each proxy writes one key a second. Those writes are counted too.

use std::{rc::Rc, time::Duration};

use futures_util::future::join_all;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use super::{
    dice::Dice,
    network::{Fault, Latency, Network, Traffic},
    proxy::{self, Proxy},
    schedule,
};
use crate::config::PoolConfig;

const SERVERS: usize = 5;
const SECOND: Duration = Duration::from_secs(1);
const OUTAGE: Duration = Duration::from_secs(10);
/// The proxies start over this many milliseconds, and get the new file over as many.
const SPREAD: usize = 5000;
/// Each phase with its length in seconds, by the end of which the fleet must be calm.
const PHASES: [(&str, usize); 3] = [("quiet", 10), ("outage", 25), ("edit", 30)];

/// For the busiest server in one phase, each for a second.
#[derive(Clone, Copy)]
struct Load {
    mean: Traffic,
    peak: Traffic,
}

struct Fleet {
    network: Rc<Network>,
    proxies: Vec<Rc<Proxy>>,
    dice: Dice,
}

impl Fleet {
    async fn start(size: usize) -> Self {
        let dice = Dice::new(size as u64);
        let network = Network::new(size, SERVERS, Latency::Even, dice.fork());
        let config = settings(SERVERS - 1);
        let start = async |host: usize| {
            dice.pause(0..SPREAD).await;
            let environment = proxy::environment(&network, host, 1, dice.seed());
            let proxy = Proxy::start(&host.to_string(), config.clone(), environment);
            proxy.until_serving().await;
            proxy
        };
        let proxies = join_all((0..size).map(start)).await;
        sleep(10 * SECOND).await;
        Self { network, proxies, dice }
    }

    async fn outage(&self) {
        let (mut writers, end) = (JoinSet::new(), Instant::now() + OUTAGE);
        for proxy in &self.proxies {
            let (proxy, dice) = (proxy.clone(), self.dice.fork());
            writers.spawn_local(async move {
                dice.pause(0..1000).await;
                while Instant::now() < end {
                    let request = format!("set key:{:016x} 0 0 5\r\nvalue\r\n", dice.seed());
                    tokio::join!(proxy.request(&request), sleep(SECOND));
                }
            });
        }
        self.network.servers[0].site.suffer(Fault::Unreachable, OUTAGE).await;
        writers.join_all().await;
    }

    async fn edit(&self) {
        let config = settings(SERVERS);
        let reload = async |proxy: &Rc<Proxy>| {
            self.dice.pause(0..SPREAD).await;
            proxy.reload(config.clone()).await;
        };
        join_all(self.proxies.iter().map(reload)).await;
    }

    async fn measure(&self, (phase, seconds): (&str, usize), events: impl Future) -> Load {
        let take = || Vec::from_iter(self.network.servers.iter().map(|it| it.traffic.take()));
        let watch = async {
            let mut samples = Vec::new();
            take();
            for _ in 0..seconds {
                sleep(SECOND).await;
                samples.push(take());
            }
            samples
        };
        let (samples, _) = tokio::join!(biased; watch, events);
        for proxy in &self.proxies {
            assert_eq!(proxy.unrest(), [""; 0], "proxy {} after the {phase}", proxy.name);
            assert_eq!(proxy.pool().report().fleet.flushes, 0, "a flush in the {phase}");
        }
        let mean = |figure: fn(&Traffic) -> usize| {
            let total = |server| samples.iter().map(|all| figure(&all[server])).sum::<usize>();
            (0..SERVERS).map(total).max().unwrap() / seconds
        };
        let peak =
            |figure: fn(&Traffic) -> usize| samples.iter().flatten().map(figure).max().unwrap();
        let (requests, bytes) = (|it: &Traffic| it.requests, |it: &Traffic| it.bytes);
        Load {
            mean: Traffic { requests: mean(requests), bytes: mean(bytes) },
            peak: Traffic { requests: peak(requests), bytes: peak(bytes) },
        }
    }
}

fn settings(servers: usize) -> PoolConfig {
    proxy::settings(&Vec::from_iter((0..servers).map(|server| (server, 1))), "handover = '5s'")
}

fn load_of(size: usize) -> [Load; 3] {
    let loads = schedule::run(0, async {
        let (fleet, [quiet, outage, edit]) = (Fleet::start(size).await, PHASES);
        let loads = [
            fleet.measure(quiet, async {}).await,
            fleet.measure(outage, fleet.outage()).await,
            fleet.measure(edit, fleet.edit()).await,
        ];
        let pools = || fleet.proxies.iter().map(|proxy| proxy.pool());
        assert!(pools().all(|pool| pool.config().servers.len() == SERVERS), "the edit still waits");
        assert!(pools().any(|pool| pool.report().fleet.hints_replayed > 0), "no hint was replayed");
        loads
    });
    for ((phase, _), Load { mean, peak }) in PHASES.iter().zip(loads) {
        println!(
            "{size:5} proxies, {phase:6}: {:6} requests/s (peak {:6}), {:8} bytes/s (peak {:8})",
            mean.requests, peak.requests, mean.bytes, peak.bytes
        );
    }
    loads
}

/// What each proxy costs may grow by a quarter from one size to the next, since larger numbers are longer.
fn assert_linear(sizes: &[usize]) {
    let fleets = Vec::from_iter(sizes.iter().map(|&size| (size, load_of(size))));
    for [(few, small), (many, large)] in fleets.array_windows() {
        for (((phase, _), small), large) in PHASES.iter().zip(small).zip(large) {
            let is_linear = |small: usize, large: usize| 4 * large * few <= 5 * small * many;
            assert!(
                is_linear(small.mean.requests, large.mean.requests)
                    && is_linear(small.mean.bytes, large.mean.bytes),
                "in the {phase}, each of {many} proxies costs more than each of {few}"
            );
        }
    }
}

#[test]
fn load_grows_linearly_with_the_fleet() {
    assert_linear(&[5, 20]);
}

#[test]
#[ignore = "needs an optimised build; run by make simulate"]
fn load_grows_linearly_up_to_5000_proxies() {
    assert_linear(&[50, 500, 5000]);
}
