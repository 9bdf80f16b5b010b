//! Promises 2 and 4 while servers are killed, frozen and cut off, proxies are killed and restarted, and the pool is
//! edited.
//!
//! Each key has one writer, and every user reads every key. Each request goes through a proxy chosen at random.
//! With replicas, the copies must agree in the end.

mod connection;
mod history;
mod schedule;
mod sidecar;
mod user;

use std::{
    sync::Mutex,
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;

use self::{
    history::{History, LAG},
    schedule::{Plan, Schedule},
    user::{KEYS, USERS, User, fill},
};
use crate::harness::{PATIENCE, eventually, from_environment, under_load};

fn run(plan: Plan, duration: Duration) {
    // Several runs at once starve each other's proxies, until no replay is in time and no handover ends.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    let seed = from_environment("SEED").unwrap_or(1);
    let mut rng = Rng::with_seed(seed);
    let mut schedule = Schedule::start(plan, rng.fork());
    let (history, doors) = (&History::new(KEYS, plan.is_fleet()), schedule.doors());
    fill(history, &doors[0].run());
    let user = |number| {
        let mut user = User::new(history, &doors, number, rng.fork());
        move || user.act()
    };
    let users: Vec<_> = (0..USERS).map(user).collect();

    under_load(users, || {
        let start = Instant::now();
        // A run proves something only if enough happened, so a slow machine goes on for longer.
        while !history.has_failed() && (start.elapsed() < duration || !schedule.was_eventful()) {
            assert!(start.elapsed() < duration + 2 * PATIENCE, "too little happened: {schedule}");
            schedule.disturb();
            println!("so far: {history}");
        }
        schedule.settle(|| history.has_failed());
        eventually("many reads have hit", || history.has_failed() || history.has_many_hits());
    });
    // By now every write must show through every proxy, so no old value can hide among the cold keys.
    thread::sleep(if plan.is_fleet() { LAG } else { Duration::ZERO });
    User::new(history, &doors, 0, rng).read_everything();
    schedule.assert_copies_agree(history);
    println!("seed {seed}: {history}\n{schedule}");
}

#[test]
fn one_proxy_gives_no_old_or_foreign_value_while_servers_fail_and_the_pool_is_edited() {
    run(Plan { proxies: 1, edits: true, copies: 1 }, Duration::from_secs(10));
}

#[test]
fn a_fleet_gives_no_old_or_foreign_value_while_servers_and_proxies_fail() {
    run(Plan { proxies: 3, edits: false, copies: 1 }, Duration::from_secs(10));
}

#[test]
fn a_fleet_gives_no_old_or_foreign_value_while_they_fail_and_the_pool_is_edited() {
    run(Plan { proxies: 3, edits: true, copies: 1 }, Duration::from_secs(10));
}

#[test]
fn two_copies_agree_after_servers_and_proxies_have_failed_and_the_pool_has_been_edited() {
    run(Plan { proxies: 3, edits: true, copies: 2 }, Duration::from_secs(10));
}

#[test]
fn three_copies_agree_after_servers_and_proxies_have_failed() {
    run(Plan { proxies: 3, edits: false, copies: 3 }, Duration::from_secs(10));
}

#[test]
#[ignore = "takes ten minutes; run `make soak`"]
fn soak() {
    let seconds = from_environment("SOAK_SECONDS").unwrap_or(600);
    let copies = from_environment("COPIES").unwrap_or(1) as u32;
    run(Plan { proxies: 3, edits: true, copies }, Duration::from_secs(seconds));
}
