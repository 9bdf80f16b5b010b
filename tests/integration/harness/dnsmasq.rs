//! A real name server, which knows only the records that it is given and asks nobody else.

use std::{fs, net::UdpSocket, thread, time::Duration};

use tempfile::NamedTempFile;

use super::{Pool, Port, Process, eventually, tool};

/// The UDP port on 127.0.0.1 is taken by the claim itself.
const HOST: &str = "127.0.0.2";

pub struct Dnsmasq {
    process: Process,
    port: Port,
    log: NamedTempFile,
}

impl Dnsmasq {
    /// `records` are dnsmasq's options. They have a TTL of 0 unless one sets `local-ttl`.
    pub fn start(records: &[String]) -> Self {
        let (port, log) = (Port::claim(), NamedTempFile::new().unwrap());
        Self { process: run(&port, &log, records), port, log }
    }

    /// An A or AAAA record.
    pub fn host(name: &str, ip: &str) -> String {
        format!("host-record={name},{ip}")
    }

    pub fn address(&self) -> String {
        format!("{HOST}:{}", self.port.number())
    }

    /// Replaces every record.
    pub fn serve(&mut self, records: &[String]) {
        self.kill();
        self.process = run(&self.port, &self.log, records);
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Questions then get neither an answer nor a refusal.
    pub fn freeze(&self) {
        self.process.freeze();
    }

    /// Waits until a `question` such as `[A] a.example` has come three times more. A look-up may ask
    /// over both UDP and TCP, so by then the proxy has acted on the first answer.
    #[track_caller]
    pub fn wait_until_asked_again(&self, question: &str) {
        let line = format!("query{question} ");
        let asked = || fs::read_to_string(self.log.path()).unwrap().matches(&line).count();
        let before = asked();
        eventually(&format!("{question} is asked again"), || asked() >= before + 3);
    }

    /// Another address of this server, at which questions that hold `label` take `delay` longer.
    pub fn delayed(&self, label: &'static str, delay: Duration) -> String {
        let (front, server) = (UdpSocket::bind((HOST, 0)).unwrap(), self.address());
        let address = front.local_addr().unwrap().to_string();
        front.set_read_timeout(Some(super::PATIENCE)).unwrap();
        thread::spawn(move || {
            let mut packet = [0; 4096];
            while let Ok((length, asker)) = front.recv_from(&mut packet) {
                let (front, server) = (front.try_clone().unwrap(), server.clone());
                thread::spawn(move || {
                    if String::from_utf8_lossy(&packet[..length]).contains(label) {
                        thread::sleep(delay);
                    }
                    let back = UdpSocket::bind((HOST, 0))?;
                    back.connect(server)?;
                    back.send(&packet[..length])?;
                    let length = back.recv(&mut packet)?;
                    front.send_to(&packet[..length], asker)
                });
            }
        });
        address
    }
}

impl Pool {
    /// Asks these name servers in place of the system's.
    pub fn asking(self, name_servers: &[String]) -> Self {
        self.set_process("dns.name_servers", name_servers.to_vec())
    }
}

fn run(port: &Port, log: &NamedTempFile, records: &[String]) -> Process {
    let mut command = tool("dnsmasq");
    // Otherwise each TCP question forks a child, which could hold the port through a restart.
    command.args(["--no-daemon", "--conf-file=/dev/null", "--pid-file", "--user=root"]);
    command.args(["--no-resolv", "--no-hosts", "--local=/example/", "--bind-interfaces"]);
    command.args([format!("--listen-address={HOST}"), format!("--port={}", port.number())]);
    command.args(["--log-queries", "--log-facility=-"]);
    command.args(records.iter().map(|record| format!("--{record}")));
    let mut process = Process::spawn(command.stderr(fs::File::create(log.path()).unwrap()));
    eventually("dnsmasq starts", || {
        let log = fs::read_to_string(log.path()).unwrap();
        assert_eq!(process.exit_status(), None, "dnsmasq exited: {log}");
        log.contains("started, version")
    });
    process
}
