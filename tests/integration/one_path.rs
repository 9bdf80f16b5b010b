//! In an outage and in a handover, requests stay with their workers: reads stay merged and take no lock,
//! and procedures keep their order across workers.

use std::time::Duration;

use crate::harness::{Cluster, Release, eventually, since};

/// Server `a` is ejected, and `b` stands in for the keys, which hold "old".
fn in_an_outage(count: usize) -> (Cluster, Vec<String>) {
    let cluster = Cluster::relayed(3, |pool| pool);
    let keys = cluster.pool.keys_routed(&["a", "b"], count);
    cluster.eject("a");
    cluster.server("b").client().set_all(&keys, "old");
    (cluster, keys)
}

/// Server `d` has been added. The keys are its own, and still hold "old" on `b`.
fn in_a_handover(count: usize) -> (Cluster, Vec<String>) {
    let mut cluster = Cluster::relayed(4, |pool| pool.set("handover", "1h").without("d"));
    let grown = cluster.pool.twin().server("d", &cluster.address_of("d"), 1);
    let keys = grown.keys_routed(&["d", "b"], count);
    cluster.server("b").client().set_all(&keys, "old");
    cluster.add("d");
    (cluster, keys)
}

type State = fn(usize) -> (Cluster, Vec<String>);

const STATES: [State; 2] = [in_an_outage, in_a_handover];

#[test]
fn multiget_reaches_a_stand_in_or_an_old_owner_as_one_line() {
    for state in STATES {
        let (cluster, keys) = state(20);
        cluster.relay("b").record();
        assert_eq!(cluster.client().count(&keys, "old"), 20);
        assert_eq!(cluster.relay("b").recorded_requests(), format!("get {}\r\n", keys.join(" ")));
    }
}

#[test]
fn one_workers_stuck_write_holds_up_neither_reads_nor_writes_of_another() {
    for state in STATES {
        let (cluster, mut keys) = state(3);
        // Each goes to the worker that has fewest. Only the first has its worker connect to `b`.
        let [mut stuck, mut other] = [(); 2].map(|()| cluster.client());
        let open = || cluster.relay("b").open_connections();
        // The first write of an outage waits for the control thread to open a list of hints.
        stuck.set(&keys.pop().unwrap(), "new");
        assert_eq!(stuck.count(&keys, "old"), 2);
        cluster.relay("b").record();
        cluster.relay("b").hold_open_connections();
        let held = open();
        stuck.send(format!("delete {}\r\n", keys[0]));
        cluster.relay("b").wait_for("delete");

        // The delete has the key's lock.
        assert_eq!(other.get(&keys[0]).unwrap(), "old");
        other.set(&keys[1], "new");
        assert!(open().len() > held.len(), "the second worker has no connection of its own");
        cluster.relay("b").restore();
        assert_eq!(stuck.line(), "DELETED");
        assert_eq!(other.get(&keys[0]), None);
    }
}

#[test]
fn read_finds_an_item_that_moved_between_its_looks() {
    for mover in ["set KEY 0 0 3\r\nold", "gets KEY"] {
        let (cluster, keys) = in_a_handover(1);
        let (key, [mut reader, mut other]) = (&keys[0], [(); 2].map(|()| cluster.client()));
        assert_eq!(reader.get(key).unwrap(), "old");
        cluster.relay("b").record();
        cluster.relay("b").hold_open_connections();
        reader.send(format!("get {key}\r\n"));
        cluster.relay("b").wait_for("get ");

        other.exchange(&format!("{}\r\n", mover.replace("KEY", key)));
        assert_eq!(cluster.server("b").client().get(key), None);
        cluster.relay("b").restore();
        assert_eq!(reader.items().len(), 1, "after {mover:?}");
    }
}

#[test]
fn pipelined_requests_for_one_key_run_in_order() {
    for state in STATES {
        let (cluster, keys) = state(40);
        let (mut script, mut expected) = (String::new(), String::new());
        let (mut rng, mut values) = (fastrand::Rng::with_seed(1), vec![Some("old".to_owned()); 40]);
        for step in 0..4000 {
            let index = rng.usize(..keys.len());
            let (key, value) = (&keys[index], &mut values[index]);
            let (request, reply) = match (rng.u8(..6), value.as_mut()) {
                (0, _) => {
                    *value = Some(format!("{step:04}"));
                    (format!("set {key} 0 0 4\r\n{step:04}"), "STORED".to_owned())
                }
                (1, Some(_)) => {
                    *value = None;
                    (format!("delete {key}"), "DELETED".to_owned())
                }
                (2, Some(value)) => {
                    value.push('!');
                    (format!("append {key} 0 0 1\r\n!"), "STORED".to_owned())
                }
                (_, Some(value)) => (
                    format!("get {key}"),
                    format!("VALUE {key} 0 {}\r\n{value}\r\nEND", value.len()),
                ),
                (_, None) => (format!("get {key}"), "END".to_owned()),
            };
            script += &format!("{request}\r\n");
            expected += &format!("{reply}\r\n");
        }
        assert_eq!(cluster.client().exchange(&script), expected);
    }
}

#[test]
fn workers_that_count_on_the_same_keys_lose_no_increment() {
    for state in STATES {
        let (cluster, keys) = state(200);
        cluster.server("b").client().set_all(&keys, "0");
        let script: String = keys.iter().map(|key| format!("incr {key} 1\r\n")).collect();
        std::thread::scope(|scope| {
            for mut client in [(); 4].map(|()| cluster.client()) {
                let script = script.repeat(5);
                scope.spawn(move || client.exchange(&script));
            }
        });
        assert_eq!(cluster.client().count(&keys, "20"), 200);
    }
}

#[test]
fn stale_item_is_never_read_without_its_mark_while_it_moves() {
    let (cluster, keys) = in_a_handover(2);
    let (key, [mut mover, mut reader]) = (&keys[0], [(); 2].map(|()| cluster.client()));
    cluster.server("b").client().ask(&format!("md {key} I"));
    assert_eq!(reader.get(&keys[1]).unwrap(), "old");
    // The mover is slow to hear that its copy has been added, and so to mark it.
    cluster.relay("d").delay(Duration::from_millis(200));
    mover.send(format!("touch {key} 100\r\n"));
    let mut new_owner = cluster.server("d").client();
    let has_gone = || cluster.server("b").client().get(key).is_none();
    eventually("it is copied or dropped", || new_owner.get(key).is_some() || has_gone());

    let reply = reader.ask(&format!("mg {key} s"));
    // The oldest releases cannot be given marks, so there the item is dropped.
    assert!(reply.contains(" X") || (reply == "EN" && !since(Release::System)), "{reply}");
}

#[test]
fn move_of_a_stale_item_sends_no_other_hit_to_the_old_owner() {
    let (cluster, keys) = in_a_handover(2);
    let [mut mover, mut reader] = [(); 2].map(|()| cluster.client());
    cluster.server("b").client().ask(&format!("md {} I", keys[0]));
    // Another proxy has written it, and could not reach the old owner.
    let mut new_owner = cluster.server("d").client();
    new_owner.set(&keys[1], "newer");
    assert_eq!(reader.get(&keys[1]).unwrap(), "newer");
    cluster.relay("d").delay(Duration::from_millis(200));
    mover.send(format!("touch {} 100\r\n", keys[0]));
    let has_gone = || cluster.server("b").client().get(&keys[0]).is_none();
    eventually("it is copied or dropped", || new_owner.get(&keys[0]).is_some() || has_gone());
    assert!(reader.ask(&format!("mg {} s", keys[1])).ends_with(" s5"));
}

#[test]
fn pipelined_reads_of_one_key_never_go_back_in_time() {
    let (cluster, keys) = in_a_handover(1);
    let (key, [mut reader, mut writer]) = (&keys[0], [(); 2].map(|()| cluster.client()));
    assert_eq!(reader.get(key).unwrap(), "old");
    cluster.relay("b").record();
    cluster.relay("b").hold_open_connections();
    reader.send(format!("get {key}\r\n"));
    cluster.relay("b").wait_for("get ");
    writer.set(key, "1");
    reader.send(format!("get {key}\r\n"));
    assert_eq!(writer.get(key).unwrap(), "1");
    writer.set(key, "2");
    cluster.relay("b").restore();
    let [first, second] = [(); 2].map(|()| reader.items().remove(0).value);
    assert_eq!([first, second], ["2", "2"]);
}

#[test]
fn write_that_gets_a_new_connection_does_not_overtake_the_read_before_it() {
    let mut cluster = Cluster::relayed(3, |pool| pool.set_process("threads", 1));
    let key = cluster.pool.keys_routed(&["a", "b"], 1).remove(0);
    cluster.eject("a");
    // With two connections to each server, the second client is given the second.
    let [mut flusher, mut client] = [(); 2].map(|()| cluster.client());
    client.set(&key, "old");
    // A flush that hangs keeps every procedure waiting.
    cluster.relay("c").hold_at("flush_all");
    flusher.send("flush_all\r\n");
    eventually("b is flushed", || cluster.server("b").client().stat("cmd_flush") > 0);
    cluster.relay("b").record();
    cluster.relay("b").hold_open_connections();
    client.send(format!("get {key}\r\nset {key} 0 0 3\r\nnew\r\n"));
    cluster.relay("b").wait_for("get ");

    cluster.edit(|pool| pool.set("connections", 2));
    cluster.relay("c").restore();
    // Nothing is to happen, so there is nothing to wait for.
    std::thread::sleep(Duration::from_millis(200));
    cluster.relay("b").restore();
    assert!(client.items().iter().all(|item| item.value != "new"));
    assert_eq!(client.line(), "STORED");
}
