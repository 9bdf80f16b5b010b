//! Starts servers and proxies, each on the core that the layout gives it.

mod entrant;
mod host;
mod meter;
mod process;
mod relay;

use std::{
    fmt::Display,
    fs,
    path::{Path, PathBuf},
};

use clap::ValueEnum;
use tempfile::TempDir;

pub use self::{
    entrant::Entrant,
    host::Host,
    meter::Meter,
    process::{Process, SETTLE},
    relay::Relay,
};
use crate::{error::Result, options::Options};

/// How many servers a pool has, unless that is what is being varied.
pub const SERVERS: usize = 4;
/// The setting with which a proxy keeps no notices or hints.
pub const ALONE: &str = "fleet = false";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Layout {
    /// The load, the proxy and the servers use one core, so req/s shows the cost of the whole path
    Shared,
    /// The proxy has a core to itself
    Split,
}

pub struct Rig<'a> {
    pub options: &'a Options,
    pub layout: Layout,
    host: &'a Host,
    proxy_core: usize,
    folder: TempDir,
}

impl<'a> Rig<'a> {
    pub fn new(options: &'a Options, host: &'a Host, layout: Layout) -> Result<Self> {
        let proxy_core = match layout {
            Layout::Shared => host.load_core,
            Layout::Split => host.spare_core.ok_or("the split layout needs two cores")?,
        };
        Ok(Self { options, layout, host, proxy_core, folder: TempDir::new()? })
    }

    pub fn servers(&self, count: usize) -> Result<Vec<Process>> {
        (0..count).map(|_| self.server_on(host::free_port()?)).collect()
    }

    pub fn server_on(&self, port: u16) -> Result<Process> {
        // Under batch scheduling a woken server does not interrupt the load, as if it had its own host.
        let command =
            [words("chrt --batch 0"), self.memcached(&self.options.memcached, port)].concat();
        Process::start("memcached", self.host.load_core, port, &command)
    }

    /// memcached's own proxy over two halves of `servers`. It writes to both and waits for both, and reads from the
    /// second after a miss in the first. It does nothing to keep the copies alike.
    pub fn replicating_proxy(&self, servers: &[u16]) -> Result<Process> {
        let (port, (near, far)) = (host::free_port()?, servers.split_at(servers.len() / 2));
        let [near, far] = [near, far].map(|half| {
            half.iter().map(|port| format!("'127.0.0.1:{port}', ")).collect::<String>()
        });
        let routes = format!(
            "pools{{ near = {{ backends = {{ {near} }} }}, far = {{ backends = {{ {far} }} }} }}\n\
             routes{{ cmap = {{ get = route_failover{{ children = {{ 'near', 'far' }}, miss = true }} }},\n\
             default = route_allsync{{ children = {{ 'near', 'far' }} }} }}\n"
        );
        let routes = self.write(&format!("{port}.lua"), &routes)?;
        let option = format!("proxy_config=routelib,proxy_arg={}", routes.display());
        let command =
            [self.memcached(&self.options.mcproxy, port), vec!["-o".into(), option]].concat();
        Process::start("memcached's proxy", self.proxy_core, port, &command)
    }

    fn memcached(&self, program: &Path, port: u16) -> Vec<String> {
        let connections = self.host.open_files.min(16_384);
        // It ignores -u unless it runs as root, and then insists on it.
        let flags = format!("-u root -l 127.0.0.1 -p {port} -U 0 -t 1 -m 512 -c {connections}");
        [vec![program.display().to_string()], words(&flags)].concat()
    }

    /// Starts mcring with `settings` added to its pool's table.
    pub fn mcring(&self, servers: &[u16], settings: &str) -> Result<Process> {
        self.mcring_on(self.proxy_core, servers, settings)
    }

    /// The same on any core, for a fleet that one core could not keep up with.
    pub fn sidecar(&self, servers: &[u16], settings: &str) -> Result<Process> {
        self.mcring_on(&self.host.cores, servers, settings)
    }

    /// The same with the servers in two zones by turns, and the proxy in the first.
    pub fn mcring_in_zones(&self, servers: &[u16], settings: &str) -> Result<Process> {
        let port = host::free_port()?;
        self.launch(self.proxy_core, port, &self.write_file(port, servers, settings, Some(2))?)
    }

    fn mcring_on(&self, cores: impl Display, servers: &[u16], settings: &str) -> Result<Process> {
        let port = host::free_port()?;
        self.launch(cores, port, &self.configure(port, servers, settings)?)
    }

    fn launch(&self, cores: impl Display, port: u16, file: &Path) -> Result<Process> {
        let file = file.display().to_string();
        let binary = self.options.mcring.display().to_string();
        let command = [vec![binary], words("--log-format json --config"), vec![file]].concat();
        Process::start("mcring", cores, port, &command)
    }

    /// Writes the file of the mcring on `port`, which reloads it if it is running.
    pub fn configure(&self, port: u16, servers: &[u16], settings: &str) -> Result<PathBuf> {
        self.write_file(port, servers, settings, None)
    }

    fn write_file(
        &self,
        port: u16,
        servers: &[u16],
        settings: &str,
        zones: Option<usize>,
    ) -> Result<PathBuf> {
        let zone = |index: usize, before| {
            zones.map(|zones| format!("{before}zone = 'z{}'", index % zones)).unwrap_or_default()
        };
        // Named, so that keys fall the same way whichever ports were free.
        let entry = |(index, port)| {
            format!("{{ address = '127.0.0.1:{port}', name = 's{index}'{} }}", zone(index, ", "))
        };
        let servers = servers.iter().enumerate().map(entry).collect::<Vec<_>>().join(", ");
        let pool = format!("listen = '127.0.0.1:{port}'\nservers = [{servers}]\n{settings}\n");
        let process = format!("threads = {}{}", self.options.threads, zone(0, "\n"));
        self.write(&format!("{port}.toml"), &format!("{process}\n[pools.main]\n{pool}"))
    }

    pub fn proxies(&self) -> impl Iterator<Item = &Entrant> {
        [&Entrant::Mcring, &Entrant::Twemproxy].into_iter().chain(&self.options.other)
    }

    pub fn entrants(&self) -> impl Iterator<Item = &Entrant> {
        self.proxies().chain([&Entrant::Direct])
    }

    pub fn start(&self, entrant: &Entrant, servers: &[u16]) -> Result<Process> {
        let port = host::free_port()?;
        let addresses = servers.iter().map(|port| format!("127.0.0.1:{port}"));
        let command = match entrant {
            Entrant::Mcring => return self.mcring(servers, ""),
            Entrant::Direct => self.memcached(&self.options.memcached, port),
            Entrant::Twemproxy => {
                let entry = |(index, address)| format!("    - {address}:1 s{index}\n");
                let servers: String = addresses.enumerate().map(entry).collect();
                let pool = format!(
                    "main:\n  listen: 127.0.0.1:{port}\n  hash: fnv1a_64\n  distribution: ketama\n  \
                     timeout: 1000\n  preconnect: true\n  servers:\n{servers}"
                );
                let file = self.write(&format!("{port}.yml"), &pool)?.display().to_string();
                let command =
                    format!("nutcracker -o /dev/stderr -a 127.0.0.1 -s {} -c", host::free_port()?);
                [words(&command), vec![file]].concat()
            }
            Entrant::Other { command, .. } => {
                let command = command
                    .replace("{port}", &port.to_string())
                    .replace("{servers}", &addresses.collect::<Vec<_>>().join(","))
                    .replace("{dir}", &self.folder.path().display().to_string());
                [words("sh -c"), vec![format!("exec {command}")]].concat()
            }
        };
        Process::start(entrant.name(), self.proxy_core, port, &command)
    }

    fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.folder.path().join(name);
        fs::write(&path, text)?;
        Ok(path)
    }
}

pub fn ports(processes: &[Process]) -> Vec<u16> {
    processes.iter().map(|process| process.port).collect()
}

fn words(command: &str) -> Vec<String> {
    command.split(' ').map(str::to_owned).collect()
}
