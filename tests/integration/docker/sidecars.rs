//! Two sidecars on the file of `docker-compose.yml`, and a server that only one of them can reach.

use std::{thread, time::Duration};

use super::{Container, stack::Stack};
use crate::harness::{Client, eventually, keys, output_of};

/// How long a write may take to show through another proxy. The promise is a time, so the test waits for it.
const LAG: Duration = Duration::from_secs(2);

#[test]
#[ignore = "needs Docker: make test-docker"]
fn neither_sidecar_reads_an_old_value_while_one_is_cut_off_from_a_server() {
    let stack = Stack::new();
    stack.compose("up --detach mcring");
    let first = stack.service("mcring");
    let (second, network) = stack.second_sidecar(&["cache-1", "cache-2", "cache-3"]);
    let (whole, cut_off) = (first.proxy(), second.proxy());
    for (container, proxy) in [(&first, &whole), (&second, &cut_off)] {
        proxy.wait_for("listening");
        wait_for_status(container, "fleet app: 2 proxies");
    }
    let (mut near, mut far) = (whole.client(), cut_off.client());
    let (keys, server) = (keys(600), stack.service("cache-2"));
    let (written, untouched) = keys.split_at(300);
    near.set_all(&keys, "first");
    assert_eq!(far.count(&keys, "first"), keys.len());
    assert!(server.client().count(written, "first") > 0);

    server.docker(&format!("network disconnect {network}"));
    cut_off.wait_for("server ejected server=cache-2");
    overwrite(written, "from afar", &mut far, &mut near);
    assert_eq!(near.count(untouched, "first"), untouched.len());
    // The sidecar that is cut off must give up its stand-ins' copies too.
    overwrite(written, "from nearby", &mut near, &mut far);

    server.docker(&format!("network connect --alias cache-2 {network}"));
    cut_off.wait_for("server readmitted server=cache-2");
    assert_none_but(&mut far, written, "from nearby");
    assert_eq!(far.count(untouched, "first"), untouched.len());
    assert_eq!(whole.logged("server ejected server=cache-2"), 0);
}

#[track_caller]
fn overwrite(keys: &[String], value: &str, writer: &mut Client, other: &mut Client) {
    writer.set_all(keys, value);
    assert_none_but(writer, keys, value);
    thread::sleep(LAG);
    assert_none_but(other, keys, value);
}

/// The keys of the server that is cut off may miss, and the rest must hit.
#[track_caller]
fn assert_none_but(client: &mut Client, keys: &[String], value: &str) {
    let items = client.get_all(keys);
    assert_eq!(items.iter().find(|item| item.value != value), None);
    assert!(items.len() > keys.len() / 2, "only {} keys are left", items.len());
}

#[track_caller]
fn wait_for_status(container: &Container, text: &str) {
    eventually(&format!("the status says {text:?}"), || {
        output_of(&mut container.mcring(&["status"])).contains(text)
    });
}
