//! Starts servers and proxies, each on the core that the layout gives it.

mod configs;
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
use crate::{
    error::Result,
    load::{Link, identity},
    options::Options,
};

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
        let port = host::free_port()?;
        let routes = configs::mcproxy_replicating(servers);
        Process::start(
            Entrant::Mcproxy.name(),
            self.proxy_core,
            port,
            &self.mcproxy(port, &routes)?,
        )
    }

    fn mcproxy(&self, port: u16, routes: &str) -> Result<Vec<String>> {
        let routes = self.write(&format!("{port}.lua"), routes)?;
        let option = format!("proxy_config=routelib,proxy_arg={}", routes.display());
        Ok([self.memcached(&self.options.mcproxy, port), vec!["-o".into(), option]].concat())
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

    /// Starts mcring on any core, for a fleet that one core could not keep up with.
    pub fn sidecar(&self, servers: &[u16], settings: &str) -> Result<Process> {
        self.mcring_on(&self.host.cores, servers, settings)
    }

    /// Starts mcring with its servers in two zones by turns, and itself in the first.
    pub fn mcring_in_zones(&self, servers: &[u16], settings: &str) -> Result<Process> {
        let port = host::free_port()?;
        self.launch(self.proxy_core, port, &self.write_file(port, servers, settings, Some(2))?)
    }

    /// Starts mcring with `settings` for the whole process.
    pub fn mcring_with(&self, servers: &[u16], settings: &str) -> Result<Process> {
        let port = host::free_port()?;
        let file = self.configure(port, servers, "")?;
        fs::write(&file, format!("{settings}\n{}", fs::read_to_string(&file)?))?;
        self.launch(self.proxy_core, port, &file)
    }

    /// A thread that wants all of the proxy's core.
    pub fn busy_neighbour(&self) -> Result<Process> {
        Process::spawn("a busy neighbour", self.proxy_core, &words("sha1sum /dev/zero"))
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
        let text = configs::mcring(port, servers, settings, zones, self.options.threads.get());
        self.write(&format!("{port}.toml"), &text)
    }

    pub fn proxies(&self) -> impl Iterator<Item = &Entrant> {
        [&Entrant::Mcring, &Entrant::Twemproxy].into_iter().chain(&self.options.other)
    }

    /// The proxies and memcached's own, for the scenarios that measure speed.
    pub fn proxies_and_mcproxy(&self) -> impl Iterator<Item = &Entrant> {
        self.proxies().chain([&Entrant::Mcproxy])
    }

    pub fn entrants(&self) -> impl Iterator<Item = &Entrant> {
        self.proxies().chain([&Entrant::Direct])
    }

    pub fn start(&self, entrant: &Entrant, servers: &[u16]) -> Result<Process> {
        self.start_for(Link::Plain, entrant, servers)
    }

    /// For clients that come by `link`. Servers are always reached without TLS.
    pub fn start_for(&self, link: Link, entrant: &Entrant, servers: &[u16]) -> Result<Process> {
        let (mut tls_settings, mut tls_flags) = Default::default();
        if link == Link::Tls {
            let [cert, key] = identity()?;
            let (cert, key) = (self.write("cert.pem", &cert)?, self.write("key.pem", &key)?);
            let (cert, key) = (cert.display(), key.display());
            tls_settings = format!("tls = {{ cert = '{cert}', key = '{key}' }}");
            tls_flags =
                [words("-Z -o"), vec![format!("ssl_chain_cert={cert},ssl_key={key}")]].concat();
        }
        let port = host::free_port()?;
        let command = match entrant {
            Entrant::Mcring => return self.mcring(servers, &tls_settings),
            Entrant::Direct => [self.memcached(&self.options.memcached, port), tls_flags].concat(),
            Entrant::Mcproxy => {
                let routes = configs::mcproxy(servers);
                [self.mcproxy(port, &routes)?, tls_flags].concat()
            }
            Entrant::Twemproxy => {
                let pool = configs::twemproxy(port, servers);
                let file = self.write(&format!("{port}.yml"), &pool)?.display().to_string();
                let command =
                    format!("nutcracker -o /dev/stderr -a 127.0.0.1 -s {} -c", host::free_port()?);
                [words(&command), vec![file]].concat()
            }
            Entrant::Other { command, .. } => {
                let command = command
                    .replace("{port}", &port.to_string())
                    .replace(
                        "{servers}",
                        &configs::addresses(servers).collect::<Vec<_>>().join(","),
                    )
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
