//! A real memcached, which can be killed, restarted at the same address, and frozen.

use std::{path::Path, process::Stdio};

use percent_encoding::percent_decode_str;

use super::{Client, Port, Process, RESERVED, Release, Signal, eventually};

pub struct Memcached {
    pub release: Release,
    process: Process,
    address: String,
    arguments: Vec<String>,
    _port: Option<Port>,
}

impl Memcached {
    pub fn start() -> Self {
        Self::with_flags(&[])
    }

    pub fn several(count: usize) -> Vec<Self> {
        (0..count).map(|_| Self::start()).collect()
    }

    pub fn with_flags(flags: &[&str]) -> Self {
        Self::on_host("127.0.0.1", flags)
    }

    /// A server of this release, whichever the other tests of the run use.
    pub fn of(release: Release, flags: &[&str]) -> Self {
        let port = Port::claim();
        let address = port.address();
        Self::launch(release, &address, &[&["-l", &address], flags].concat(), Some(port))
    }

    /// A server that takes no item over `limit` KiB.
    pub fn with_item_limit(limit: usize) -> Self {
        let release = Release::next();
        let chunk = if release == Release::Newest { limit / 4 } else { limit / 4 * 1024 };
        Self::of(release, &["-I", &format!("{limit}k"), "-o", &format!("slab_chunk_max={chunk}")])
    }

    /// `host` is a loopback address, in brackets if it is IPv6.
    pub fn on_host(host: &str, flags: &[&str]) -> Self {
        Self::at(host, &Port::claim(), flags)
    }

    /// Servers on different loopback addresses can share a port, as those behind one name do.
    pub fn at(host: &str, port: &Port, flags: &[&str]) -> Self {
        let address = format!("{host}:{}", port.number());
        Self::launch(
            Release::next(),
            &address,
            &[&["-l", &address], flags].concat(),
            Some(port.clone()),
        )
    }

    pub fn on_unix_socket(path: &Path) -> Self {
        let path = path.to_str().unwrap();
        Self::launch(Release::next(), &format!("unix:{path}"), &["-s", path], None)
    }

    pub(super) fn launch(
        release: Release,
        address: &str,
        flags: &[&str],
        port: Option<Port>,
    ) -> Self {
        // memcached insists on `-u` when it is run by root, and ignores it otherwise.
        let common = ["-u", "root", "-U", "0", "-t", "2"];
        let arguments: Vec<_> = common.iter().chain(flags).map(ToString::to_string).collect();
        Self {
            release,
            process: run(release, address, &arguments),
            address: address.into(),
            arguments,
            _port: port,
        }
    }

    pub fn address(&self) -> String {
        self.address.clone()
    }

    /// A connection that bypasses the proxy.
    pub fn client(&self) -> Client {
        Client::connect(&self.address)
    }

    /// The keys of all its items.
    fn listing(&self) -> Vec<String> {
        let mut keys = Vec::new();
        eventually("the crawler is free", || {
            let mut client = self.client();
            // Only this walk misses no item that is being read, and the oldest release lacks it.
            client.send("lru_crawler metadump hash\r\n");
            let mut line = client.any_line();
            if line.starts_with("BADCLASS") {
                client.send("lru_crawler metadump all\r\n");
                line = client.any_line();
            }
            while !line.ends_with("END") && !line.starts_with("BUSY") {
                let key = line.strip_prefix("key=").and_then(|rest| rest.split(' ').next());
                keys.extend(
                    key.map(|key| percent_decode_str(key).decode_utf8_lossy().into_owned()),
                );
                line = client.any_line();
            }
            line.ends_with("END")
        });
        keys
    }

    /// How many items it has that are not the fleet's own.
    pub fn items(&self) -> usize {
        self.listing().iter().filter(|key| !key.starts_with(RESERVED)).count()
    }

    /// The keys of the fleet's items of one kind, or of all kinds.
    pub fn reserved_keys(&self, kind: &str) -> Vec<String> {
        let prefix = format!("{RESERVED}1:{kind}");
        self.listing().into_iter().filter(|key| key.starts_with(&prefix)).collect()
    }

    /// Whether a proxy has recorded that it has all its copies.
    pub fn is_filled(&self) -> bool {
        let fills = self.reserved_keys("fill");
        let mut fills = fills.iter().filter_map(|key| self.client().get(key));
        fills.any(|fill| fill.contains("\"proxy\":null"))
    }

    /// The text of all the notices that it holds.
    pub fn notices(&self) -> String {
        self.reserved_keys("notice").iter().filter_map(|key| self.client().get(key)).collect()
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Starts it again, empty, killing it first if need be.
    pub fn restart(&mut self) {
        self.kill();
        self.process = run(self.release, &self.address, &self.arguments);
    }

    /// The kernel still accepts connections and bytes for a frozen server, but nothing answers.
    pub fn freeze(&self) {
        self.process.freeze();
    }

    pub fn thaw(&self) {
        self.process.signal(Signal::CONT);
    }

    /// Undoes a kill or a freeze.
    pub fn revive(&mut self) {
        if self.process.exit_status().is_some() { self.restart() } else { self.thaw() }
    }
}

fn run(release: Release, address: &str, arguments: &[String]) -> Process {
    let mut command = release.program();
    // With TLS it prints a line for each connection that leaves during its handshake.
    if arguments.iter().any(|argument| argument == "-Z") {
        command.stderr(Stdio::null());
    }
    let mut process = Process::spawn(command.args(arguments));
    eventually("memcached listens", || {
        assert_eq!(process.exit_status(), None, "memcached {arguments:?} exited");
        Client::try_connect(address).is_ok()
    });
    // It listens a moment before it serves, which could outlast a short time-out in the proxy.
    Client::connect(address).ask("version");
    process
}
