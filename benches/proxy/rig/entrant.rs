//! The programs that are compared. Each has one worker thread and otherwise its own defaults.

use super::{Process, Rig, host::free_port, words};
use crate::Result;

#[derive(Clone, PartialEq)]
pub enum Entrant {
    Mcring,
    Twemproxy,
    /// One memcached in the proxy's place: what merely answering the clients costs.
    Direct,
    Other {
        name: String,
        command: String,
    },
}

impl Entrant {
    pub fn parse_other(text: &str) -> std::result::Result<Self, String> {
        let (name, command) = text.split_once('=').ok_or("expected NAME=COMMAND")?;
        if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c)) {
            return Err("a name is made of letters, digits, '-', '_' and '.'".into());
        }
        if [Self::Mcring, Self::Twemproxy, Self::Direct].iter().any(|own| own.name() == name) {
            return Err(format!("{name} is always measured; choose another name"));
        }
        match ["{port}", "{servers}"].iter().find(|&needed| !command.contains(needed)) {
            Some(missing) => Err(format!("the command must contain {missing}")),
            None => Ok(Self::Other { name: name.into(), command: command.into() }),
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Mcring => "mcring",
            Self::Twemproxy => "twemproxy",
            Self::Direct => "direct",
            Self::Other { name, .. } => name,
        }
    }
}

impl Rig<'_> {
    pub fn proxies(&self) -> impl Iterator<Item = &Entrant> {
        [&Entrant::Mcring, &Entrant::Twemproxy].into_iter().chain(&self.options.other)
    }

    pub fn entrants(&self) -> impl Iterator<Item = &Entrant> {
        self.proxies().chain([&Entrant::Direct])
    }

    pub fn start(&self, entrant: &Entrant, servers: &[u16]) -> Result<Process> {
        let port = free_port()?;
        let addresses = servers.iter().map(|port| format!("127.0.0.1:{port}"));
        let command = match entrant {
            Entrant::Mcring => return self.mcring(servers, ""),
            Entrant::Direct => self.memcached(port),
            Entrant::Twemproxy => {
                let entry = |(index, address)| format!("    - {address}:1 s{index}\n");
                let servers: String = addresses.enumerate().map(entry).collect();
                let pool = format!(
                    "main:\n  listen: 127.0.0.1:{port}\n  hash: fnv1a_64\n  distribution: ketama\n  \
                     timeout: 1000\n  preconnect: true\n  servers:\n{servers}"
                );
                let file = self.write(&format!("{port}.yml"), &pool)?.display().to_string();
                let command =
                    format!("nutcracker -o /dev/stderr -a 127.0.0.1 -s {} -c", free_port()?);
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
}
