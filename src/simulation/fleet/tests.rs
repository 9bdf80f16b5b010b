//! The kinds of schedule, and what each must show.

use super::{
    flushes, play,
    scenario::{Scenario, SpareFor, Tally},
};
use crate::{control::Safeguard, simulation::schedule};

/// Of each kind, in a debug build.
const USUAL: u64 = 1;
/// How many more may be needed before what a kind is about has happened.
const SPARE: u64 = 40;

/// With one, two and three copies.
fn simulate(kind: &str, scenario: Scenario, has_happened: fn(&Tally) -> bool) -> Tally {
    let mut total = Tally::default();
    for copies in schedule::copies() {
        total.add(&format!("{copies} copies"), simulate_with(copies, kind, scenario, has_happened));
    }
    total
}

fn simulate_with(
    copies: usize,
    kind: &str,
    scenario: Scenario,
    has_happened: fn(&Tally) -> bool,
) -> Tally {
    let (mut seeds, mut total) = (schedule::seeds(USUAL), Tally::default());
    for seed in seeds.start..seeds.end + SPARE {
        total.add(
            &format!("seed {seed}"),
            schedule::run(seed, play(seed, Scenario { copies, ..scenario })),
        );
        seeds.end = seeds.end.max(seed + 1);
        if seed + 1 == seeds.end && has_happened(&total) {
            break;
        }
    }
    println!("{kind}, {copies} copies, seeds {seeds:?}: {}", total.summary());
    assert!(total.hits > 0 && has_happened(&total), "the schedules show nothing");
    total
}

/// The first complaint of each seed.
fn firsts(complaints: &[String]) -> String {
    let by_seed = complaints.chunk_by(|a, b| a.split(':').take(2).eq(b.split(':').take(2)));
    by_seed.map(|lines| format!("\n{} (of {})", lines[0], lines.len())).collect()
}

#[track_caller]
fn assert_promise_kept(tally: &Tally) {
    let complaints =
        [&tally.old_values, &tally.wrong_updates, &tally.disagreements, &tally.unrecovered];
    let complaints = complaints.map(|complaints| firsts(complaints)).concat();
    assert!(complaints.is_empty(), "{complaints}");
}

#[track_caller]
fn assert_promise_and_hits_kept(tally: &Tally) {
    assert_promise_kept(tally);
    // A proxy that ends between a move and its refill leaves that key with one copy, until it is read.
    assert!(
        1000 * tally.missing_copies.len() <= tally.compared,
        "{}",
        firsts(&tally.missing_copies)
    );
    assert!(tally.untouched_hits() >= 99.0, "{}", firsts(&tally.untouched_misses));
}

fn outages() -> Scenario {
    Scenario { cuts: true, kills: true, ..Scenario::default() }
}

fn one_outage() -> Scenario {
    Scenario { only_one_server: true, ..outages() }
}

fn reloads() -> Scenario {
    Scenario { reloads: true, ..Scenario::default() }
}

fn left_behind() -> Scenario {
    Scenario { leaves_behind: true, restarts: true, ..reloads() }
}

fn has_replayed(tally: &Tally) -> bool {
    tally.hints_replayed > 0 && tally.kills > 0
}

fn has_counted(tally: &Tally) -> bool {
    tally.moves + tally.refills > 0 && tally.updates > 0
}

#[test]
fn one_servers_outages_cost_no_hit_whichever_proxies_are_killed() {
    let tally = simulate("one server cut", one_outage(), has_replayed);
    assert_promise_and_hits_kept(&tally);
    assert_eq!(tally.flushes, 0);
}

/// Hints that stay out of reach count as lost, so these may cost a flush.
#[test]
fn overlapping_outages_bring_no_old_value() {
    assert_promise_kept(&simulate("cuts and kills", outages(), has_replayed));
}

/// It stands in only when every copy is out, so one copy shows most.
#[test]
fn spare_brings_no_old_value_whether_or_not_every_proxy_has_it() {
    let kinds = [
        ("a spare", Scenario { spare: SpareFor::All, ..outages() }),
        (
            "a spare, losses and reloads",
            Scenario { spare: SpareFor::All, losses: true, reloads: true, ..outages() },
        ),
        ("a spare for some", Scenario { spare: SpareFor::EveryOtherHost, ..outages() }),
    ];
    let mut total = Tally::default();
    for (kind, scenario) in kinds {
        total.add(kind, simulate_with(1, kind, scenario, has_replayed));
    }
    assert_promise_kept(&total);
}

#[test]
fn lost_hints_and_notices_bring_no_old_value() {
    let scenario = Scenario { losses: true, ..outages() };
    assert_promise_kept(&simulate("cuts, kills and losses", scenario, |tally| tally.flushes > 0));
}

#[test]
fn counters_locks_and_hits_survive_late_and_missing_files() {
    assert_promise_and_hits_kept(&simulate("reloads", reloads(), has_counted));
}

#[test]
fn counters_locks_and_hits_survive_a_roll_out_by_restart() {
    let scenario = Scenario { restarts: true, ..Scenario::default() };
    assert_promise_and_hits_kept(&simulate("restarts", scenario, has_counted));
}

#[test]
fn kills_in_a_roll_out_cost_no_hit_and_bring_no_old_value() {
    let scenario = Scenario { kills: true, restarts: true, ..reloads() };
    let tally = simulate("edits and kills", scenario, |tally| {
        tally.moves + tally.refills > 0 && tally.kills > 0
    });
    assert_promise_and_hits_kept(&tally);
}

#[test]
fn proxy_that_is_left_behind_neither_serves_nor_leaves_an_old_value() {
    let tally = simulate("left behind", left_behind(), |tally| tally.times_left_behind > 0);
    assert_promise_and_hits_kept(&tally);
}

/// A key that is moved to a stand-in, or whose old owner is out during the sweep, is lost.
#[test]
fn cuts_and_kills_in_a_roll_out_bring_no_old_value() {
    let has_both = |tally: &Tally| tally.moves + tally.refills > 0 && has_replayed(tally);
    let scenario = Scenario { reloads: true, ..outages() };
    assert_promise_kept(&simulate("edits, cuts and kills", scenario, has_both));
}

#[test]
fn everything_at_once_brings_no_old_value() {
    let scenario = Scenario { cuts: true, losses: true, kills: true, ..left_behind() };
    assert_promise_kept(&simulate("everything", scenario, has_replayed));
}

#[test]
fn old_values_return_without_hints() {
    let scenario = Scenario { without: Some(Safeguard::HintReplay), ..one_outage() };
    simulate_with(1, "no hints", scenario, |tally| !tally.old_values.is_empty());
}

#[test]
fn old_values_return_and_counters_go_wrong_without_the_joint_switch() {
    let has_failed =
        |tally: &Tally| !tally.old_values.is_empty() && !tally.wrong_updates.is_empty();
    simulate_with(
        1,
        "no joint switch",
        Scenario { without: Some(Safeguard::JointSwitch), ..reloads() },
        has_failed,
    );
}

#[test]
fn racing_writes_deletes_and_refills_leave_the_copies_alike() {
    assert_promise_and_hits_kept(&simulate("races", Scenario::default(), |tally| {
        tally.updates > 0
    }));
}

#[test]
fn copies_differ_without_the_check_that_follows_a_write() {
    let scenario = Scenario { without: Some(Safeguard::CopyChecks), ..Scenario::default() };
    simulate_with(2, "no check", scenario, |tally| !tally.disagreements.is_empty());
}

#[test]
fn no_refill_brings_an_item_through_a_flush() {
    let mut survivors = Vec::new();
    for copies in schedule::copies() {
        for seed in schedule::seeds(3) {
            let keys = schedule::run(seed, flushes::play(seed, copies));
            survivors.extend(keys.iter().map(|key| format!("{copies} copies: seed {seed}: {key}")));
        }
    }
    assert_eq!(survivors, [""; 0]);
}
