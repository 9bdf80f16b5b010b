//! Fleets of two to five proxies, with the default timings, since the promise of two seconds is for those.
//!
//! `clients` write and read through any proxy, while `faults` break the network and the servers, and the
//! `operator` replaces proxies and edits their files. Then the fleet must recover, and its whole `history` is
//! checked for old values. Without faults, `updates` must be exact too. Each kind of schedule runs with one, two and
//! three copies, which must agree in the end, also after the `races`. No refill may bring an item through the `flushes`.
//!
//! Some cases are limits of what a proxy can know, and are not counted as failures:
//!
//! | limit | how it is left out |
//! | --- | --- |
//! | Proxies with no server in common cannot help each other, nor one that reaches none. | No cut leaves two hosts without a server that every list has. |
//! | If every copy of a notice is lost, it takes a proxy that knew it, and a second, to write it again. Otherwise its hints are unknown, and a proxy that starts meanwhile finds no fleet. | No proxy ends or starts within 1.5 s of a loss that may have taken the last copy. |
//! | A proxy that has no fleet name, and starts with a list that nobody has announced, is a fleet of its own. | It starts with a neighbour's file, and loads its own. |
//! | A proxy that is left behind misses on the keys that have moved. | Hits are counted after it has caught up. |
//! | A stand-in copy lives 2 s at most, if it is written early in an outage or while another proxy reaches the owner. | Hits are counted on keys that are not written. |
//! | A proxy that dies between a write to a stand-in and its hint leaves a copy that nobody knows of. | That write was not acknowledged, and may show at any time. |
//! | A move's copy that the network holds up for longer than `timeout` may land after a delete, and lives 2 s. | Reads of that value in those 2 s are not judged. |
//! | With replicas, a write that the network holds up for longer than `timeout` may land on one copy after a newer one. Only its own proxy knows to undo that, and may have died. | Its value is not judged. |
//! | With replicas, a note that is lost in its first seconds lets a refill copy from the server that the write has missed. | Notes are not evicted, though restarts and flushes take them. |

mod clients;
mod faults;
mod flushes;
mod history;
mod lost_hints;
mod operator;
mod races;
mod scenario;
mod tests;
mod updates;
mod world;

use std::{cell::Cell, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use self::{
    clients::{BUSY_KEYS, Clients},
    faults::Faults,
    history::History,
    operator::Operator,
    races::Races,
    scenario::{Scenario, Tally},
    updates::Updates,
    world::World,
};

/// How long the faults and edits go on.
const LENGTH: Duration = Duration::from_secs(25);
/// A server that has flapped stays out for a minute, and flushes are a minute apart.
const RECOVERY: Duration = Duration::from_mins(8);
/// How long the fleet must have been calm before a schedule ends.
const CALM: Duration = Duration::from_secs(3);

async fn play(seed: u64, scenario: Scenario) -> Tally {
    let world = World::new(seed, scenario);
    let clients = Clients { world: world.clone(), history: History::new(scenario.copies > 1) };
    let races = Races::new(world.clone());
    let updates = scenario.is_faultless().then(|| Updates::new(world.clone()));
    let (faults, operator) = (Faults::new(world.clone()), Operator::new(world.clone()));
    world.start_all().await;
    clients.fill().await;
    join_all(updates.iter().map(Updates::fill)).await;
    world.end.set(Instant::now() + LENGTH);

    let is_over = Cell::new(false);
    let read = async |_| {
        while !is_over.get() {
            clients.read_any().await;
            let is_late = world.end.get().elapsed() > LENGTH / 2;
            world.dice.pause(0..if is_late { 1500 } else { 250 }).await;
        }
    };
    let act = async {
        tokio::join!(
            biased;
            // A few keys have two writers.
            join_all((0..BUSY_KEYS + 4).map(|writer| clients.keep_writing(writer % BUSY_KEYS))),
            join_all(updates.iter().map(Updates::run)),
            join_all((0..if scenario.copies > 1 { 2 } else { 0 }).map(|runner| races.run(runner))),
            join_all((0..3).map(|_| faults.keep_cutting())),
            faults.keep_restarting_servers(),
            faults.keep_evicting(),
            faults.keep_flushing(&clients),
            join_all((0..2).map(|_| operator.keep_replacing_proxies())),
            operator.keep_editing(),
            count_left_behind(&world),
        );
        operator.finish().await;
        recover(&world).await;
        is_over.set(true);
    };
    tokio::join!(biased; act, join_all((0..3).map(read)));

    // Before those reads, which would refill what the background has left out.
    clients.check_copies();
    races.check();
    clients.read_all().await;
    join_all(updates.iter().map(Updates::check_counters)).await;
    world.serving().iter().for_each(|proxy| world.count(proxy));
    let old_values = clients.history.old_values(&world.network.late_copies.borrow());
    Tally { hits: clients.history.hits(), old_values, ..world.tally.take() }
}

async fn count_left_behind(world: &World) {
    let mut before = 0;
    while world.pause(500..501).await {
        let proxies = world.serving();
        let now = proxies.iter().filter(|proxy| proxy.pool().report().fleet.is_left_behind).count();
        world.tally.borrow_mut().times_left_behind += now.saturating_sub(before);
        before = now;
    }
}

/// With the faults over, every proxy must come to serve by the last file, with nothing left to do.
async fn recover(world: &World) {
    let mut calm_since = Instant::now();
    while calm_since.elapsed() < CALM {
        let proxies = world.serving();
        let mut unrest = Vec::new();
        if proxies.len() < world.hosts.len() {
            unrest.push("a proxy takes no clients".to_owned());
        }
        for proxy in proxies {
            let lag = (!world.is_up_to_date(&proxy)).then_some("its file is not in force");
            let signs = proxy.unrest().into_iter().chain(lag);
            unrest.extend(signs.map(|sign| format!("proxy {}: {sign}", proxy.name)));
        }
        if !unrest.is_empty() {
            calm_since = Instant::now();
            if world.end.get().elapsed() > RECOVERY {
                return world.tally.borrow_mut().unrecovered.push(unrest.join(", "));
            }
        }
        sleep(CALM / 6).await;
    }
}
