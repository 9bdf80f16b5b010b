//! The machine: its cores, descriptors and ports.

use std::{
    fs,
    net::{Ipv4Addr, TcpListener},
    path::Path,
    process::{self, Command},
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::error::Result;

pub struct Host {
    pub description: String,
    /// All that may be used, as `taskset` lists them.
    pub cores: String,
    pub load_core: usize,
    pub spare_core: Option<usize>,
    pub open_files: u64,
}

impl Host {
    /// Pins this process to the load's core, and takes all the descriptors allowed. Call it before any
    /// thread is started.
    pub fn claim(memcached: &Path) -> Result<Self> {
        let cores = field("/proc/self/status", "Cpus_allowed_list")?;
        let ends = cores
            .split([',', '-'])
            .map(str::parse)
            .collect::<std::result::Result<Vec<usize>, _>>()?;
        let load_core = *ends.first().ok_or("no core is allowed")?;
        let pinned = Command::new("taskset")
            .args(["-pc", &load_core.to_string(), &process::id().to_string()])
            .output()
            .map_err(|error| format!("cannot run taskset, from util-linux: {error}"))?;
        if !pinned.status.success() {
            return Err(String::from_utf8_lossy(&pinned.stderr).into());
        }

        let allowed = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: allowed, maximum: allowed })?;

        let model =
            field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.into());
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
        let version = Command::new(memcached).arg("--version").output();
        let version =
            version.map_err(|error| format!("cannot run {}: {error}", memcached.display()))?;
        let version = String::from_utf8_lossy(&version.stdout);
        Ok(Self {
            description: format!(
                "{model}, cores {cores}, Linux {}, {}",
                kernel.trim(),
                version.trim()
            ),
            cores,
            load_core,
            spare_core: ends.last().copied().filter(|&core| core != load_core),
            open_files: allowed.unwrap_or(u64::MAX),
        })
    }
}

/// The value of a `name: value` line in a file under /proc.
pub fn field(path: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(path).map_err(|error| format!("cannot read {path}: {error}"))?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = fields
        .find(|(key, _)| key.trim() == name)
        .ok_or_else(|| format!("{path} has no {name}"))?;
    Ok(value.trim().to_owned())
}

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port())
}
