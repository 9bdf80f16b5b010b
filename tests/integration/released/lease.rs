//! The sweep's lease, which proxies of different releases share during an upgrade.
//!
//! Its key depends on the servers' addresses, so these are relative paths, the same in every run.

use std::{collections::BTreeMap, fs};

use percent_encoding::percent_decode_str;

use super::{
    folder::Folder,
    record::{Facts, assert_eventually_kept, questions},
};
use crate::harness::{Dnsmasq, Memcached, Port, Proxy, Signal, eventually};

const ONE: &str = "servers = ['unix:a.sock']";
const TWO: &str = "servers = ['unix:a.sock', 'unix:b.sock']";

struct Fleet {
    proxy: Proxy,
    servers: [Memcached; 2],
    /// The file up to the pool's servers.
    head: String,
    folder: Folder,
    _held: (Port, Dnsmasq),
}

impl Fleet {
    fn start(settings: &str) -> Self {
        let (folder, port, dns) = (Folder::new(), Port::claim(), Dnsmasq::start(&[]));
        let servers =
            ["a.sock", "b.sock"].map(|name| Memcached::on_unix_socket(&folder.path().join(name)));
        let head = format!(
            "dns.name_servers = [{:?}]\n[pools.main]\nlisten = {:?}\n\
             timeout = '20s'\nhandover = '1ms'\nhealth.interval = '50ms'\n",
            dns.address(),
            port.address()
        );
        folder.write("mcring.toml", &format!("{head}{settings}"));
        let proxy = Proxy::run(&mut folder.command("--config mcring.toml"), &port.address());
        proxy.wait_for("listening");
        Self { proxy, servers, head, folder, _held: (port, dns) }
    }

    /// `settings` are lines of the pool's table, which semicolons separate.
    fn edit(&self, settings: &str) {
        self.folder.write("draft", &format!("{}{}", self.head, settings.replace("; ", "\n")));
        let [draft, file] = ["draft", "mcring.toml"].map(|name| self.folder.path().join(name));
        fs::rename(draft, file).unwrap();
        self.proxy.process.signal(Signal::HUP);
        self.proxy.wait_for("handover started");
    }

    /// Makes an edit on empty servers, and returns the leases that are left when it is handed over.
    fn hand_over(&self, settings: &str) -> BTreeMap<String, String> {
        for server in &self.servers {
            assert_eq!(server.client().ask("flush_all"), "OK");
        }
        self.edit(settings);
        self.proxy.wait_for("handover finished");
        self.leases()
    }

    /// Each lease's key, with where it is and what it says.
    fn leases(&self) -> BTreeMap<String, String> {
        let mut leases = BTreeMap::new();
        for (name, server) in ["a", "b"].iter().zip(&self.servers) {
            let mut client = server.client();
            for key in keys_on(server).into_iter().filter(|key| key.starts_with("mcring:sweep:")) {
                let (Some(value), Some(ttl)) = (client.get(&key), client.ttl(&key)) else {
                    continue;
                };
                let value = if value.parse::<u64>().is_ok() { "a number" } else { &value };
                let term = match ttl {
                    1..=15 => "at most 15 s".into(),
                    540..=600 => "10 min".into(),
                    _ => format!("{ttl} s"),
                };
                leases.insert(key, format!("on {name} holds {value} for {term}"));
            }
        }
        leases
    }
}

fn keys_on(server: &Memcached) -> Vec<String> {
    let (mut client, mut listing) = (server.client(), String::new());
    eventually("the crawler is free", || {
        client.send("lru_crawler metadump hash\r\n");
        listing.clear();
        while !listing.ends_with("\r\n") {
            listing.push(client.bytes(1)[0].into());
        }
        !listing.starts_with("BUSY")
    });
    let keys = listing.split_whitespace().filter_map(|word| word.strip_prefix("key="));
    keys.map(|key| percent_decode_str(key).decode_utf8_lossy().into()).collect()
}

fn add(facts: &mut Facts, question: &str, leases: BTreeMap<String, String>) {
    leases.iter().for_each(|(key, lease)| facts.add(question, format!("{key} {lease}")));
}

#[test]
fn each_edit_keeps_its_lease_whatever_the_scheme() {
    let mut facts = Facts::default();
    for settings in questions("leases/edits.txt") {
        let scheme = settings.split_once("; ").map_or("", |(_, scheme)| scheme);
        let fleet = Fleet::start(&format!("{ONE}\n{}", scheme.replace("; ", "\n")));
        add(&mut facts, &settings, fleet.hand_over(&settings));
    }
    facts.assert_keep("leases/edits.txt");
}

#[test]
fn a_running_sweep_keeps_its_lease() {
    // A server whose name never resolves keeps the sweep from ending.
    let fleet = Fleet::start("servers = ['unix:a.sock', 'Absent.example']");
    fleet.proxy.wait_for("server ejected");
    fleet.edit("servers = ['unix:a.sock', 'unix:b.sock', 'Absent.example']");
    fleet.proxy.wait_for("sweep is waiting");
    assert_eventually_kept("leases/running.txt", || {
        let mut facts = Facts::default();
        add(&mut facts, "b joins a and Absent.example", fleet.leases());
        facts
    });
}

#[test]
fn edits_that_wait_for_another_proxys_sweep_keep_their_joint_lease() {
    let (fleet, mut facts) = (Fleet::start(ONE), Facts::default());
    let (held, _) = fleet.hand_over(TWO).pop_first().unwrap();
    fleet.hand_over(ONE);
    let mut clients = fleet.servers.each_ref().map(Memcached::client);
    for client in &mut clients {
        assert_eq!(client.ask("flush_all"), "OK");
        client.set(&held, "sweeping");
        assert_eq!(client.ask("stats reset"), "RESET");
    }
    fleet.edit(TWO);
    eventually("the proxy finds the lease held", || {
        clients.iter_mut().any(|client| client.stat("get_hits") > 0)
    });
    fleet.edit(&format!("{TWO}; points_per_weight = 2"));
    fleet.edit(&format!("{TWO}; points_per_weight = 3"));
    assert_eq!(fleet.proxy.logged("handover finished"), 2);
    for client in &mut clients {
        client.ask(&format!("delete {held}"));
    }
    eventually("all three are handed over", || fleet.proxy.logged("handover finished") == 5);
    add(&mut facts, "2 and then 3 points per weight", fleet.leases());
    facts.assert_keep("leases/stacked.txt");
}
