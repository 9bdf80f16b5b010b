//! Writes each of twemproxy's pools as TOML, and collects what behaves differently in mcring.

use std::fmt::Display;

use super::pool::Pool;
use crate::config::{
    PoolConfig,
    error::Result,
    file::{MAX_CONNECTIONS, MAX_DURATION, MAX_EJECT_AFTER, MAX_READMIT_AFTER},
    import::imported::is_bare_key,
    warnings::{about, pasted_name},
};

/// Keys that mcring has no setting for, and why.
const DROPPED: [(&str, &str); 6] = [
    ("backlog", "mcring chooses the length of the accept queue"),
    ("client_connections", "twemproxy ignores it too; max_clients limits the whole process"),
    ("preconnect", "mcring probes every server from the start, and connects as needed"),
    ("tcpkeepalive", "mcring has no setting for it"),
    ("redis_auth", "it applies only to Redis"),
    ("redis_db", "it applies only to Redis"),
];

#[derive(Default)]
pub(super) struct Writer {
    pub toml: String,
    pub differences: Vec<String>,
}

impl Writer {
    pub fn pool(&mut self, pool: &Pool<'_>, config: &PoolConfig) -> Result<()> {
        let name = &config.name;
        let table = format!("pools.{}", if is_bare_key(name) { name.clone() } else { quote(name) });
        self.line(format_args!("[{table}]"));
        self.placement(config);
        let warning = pasted_name(config).map(|warning| about(config, warning));
        self.differences.extend(warning);
        self.requests(pool, config)?;
        for (key, reason) in DROPPED.into_iter().filter(|(key, _)| pool.has(key)) {
            self.difference(pool, format_args!("{key} is dropped: {reason}"));
        }
        self.line(format_args!("\n[{table}.health]"));
        self.health(pool)
    }

    fn placement(&mut self, config: &PoolConfig) {
        if let Some(listen) = &config.listen {
            self.line(format_args!("listen = {}", quote(listen)));
        }
        if let Some(mode) = config.socket_mode {
            self.line(format_args!("socket_mode = \"{mode:03o}\""));
        }
        self.line("servers = [");
        for server in &config.servers {
            let weight = if server.weight == 1.0 {
                String::new()
            } else {
                format!(", weight = {}", server.weight)
            };
            let name = if server.named {
                format!(", name = {}", quote(&server.label))
            } else {
                String::new()
            };
            match (quote(&server.address), weight + &name) {
                (address, rest) if rest.is_empty() => self.line(format_args!("  {address},")),
                (address, rest) => self.line(format_args!("  {{ address = {address}{rest} }},")),
            }
        }
        self.line("]");
        self.line("# These put each key where twemproxy put it. Keep them while any twemproxy uses the servers.");
        self.line(format_args!("placement = {}", quote(config.scheme.kind.name())));
        if let Some(hash) = config.scheme.kind.hash() {
            self.line(format_args!("hash = {}", quote(hash.name())));
        }
        if let Some(tag) = config.scheme.hash_tag {
            self.line(format_args!("hash_tag = {}", quote(tag)));
        }
    }

    fn requests(&mut self, pool: &Pool<'_>, config: &PoolConfig) -> Result<()> {
        match pool.number("timeout")? {
            None | Some(0) => {
                let default = humantime::format_duration(config.timeout);
                self.difference(
                    pool,
                    format_args!(
                        "timeout is unlimited, which has no equivalent; mcring waits {default}"
                    ),
                );
            }
            Some(timeout) => {
                let timeout =
                    self.within(pool, "timeout", timeout, MAX_DURATION.as_millis() as u32);
                self.line(format_args!("timeout = \"{timeout}ms\""));
            }
        }
        if let Some(connections) = pool.number("server_connections")? {
            let connections =
                self.within(pool, "server_connections", connections, MAX_CONNECTIONS as u32);
            self.line(format_args!("connections = {connections}  # from each worker thread"));
        }
        self.line("read_errors = \"error\"  # as twemproxy; with \"miss\", a failed server's keys read as misses");
        self.line("# max_value_size = \"1MiB\"  # raise it if the servers run with a larger -I");
        Ok(())
    }

    fn health(&mut self, pool: &Pool<'_>) -> Result<()> {
        let (limit, retry) =
            (pool.number("server_failure_limit")?, pool.number("server_retry_timeout")?);
        if !pool.flag("auto_eject_hosts")? {
            self.line("on_eject = \"fail\"  # auto_eject_hosts is off: a failed server's keys go nowhere else");
            return Ok(());
        }
        self.line("on_eject = \"rehash\"  # auto_eject_hosts");
        let limit = self.within(pool, "server_failure_limit", limit.unwrap_or(2), MAX_EJECT_AFTER);
        self.line(format_args!("eject_after = {limit}  # server_failure_limit"));

        let retry = self.within(
            pool,
            "server_retry_timeout",
            retry.unwrap_or(30_000),
            MAX_READMIT_AFTER * 1000,
        );
        let interval = retry.clamp(100, 1000);
        self.line(format_args!("interval = \"{interval}ms\""));
        self.line(format_args!(
            "readmit_after = {}  # server_retry_timeout, in probes",
            retry.div_ceil(interval)
        ));
        let differences = [
            "server_retry_timeout has no exact equivalent: a server returns once it has answered probes for that long",
            "an ejected server's keys may go to other stand-ins than twemproxy chooses, and no other key moves",
        ];
        differences.into_iter().for_each(|difference| self.difference(pool, difference));
        Ok(())
    }

    /// Brings a number into mcring's range, saying so if that changes it.
    fn within(&mut self, pool: &Pool<'_>, key: &str, number: u32, most: u32) -> u32 {
        let allowed = number.clamp(1, most);
        if allowed != number {
            self.difference(
                pool,
                format_args!("{key} {number} is out of mcring's range, and becomes {allowed}"),
            );
        }
        allowed
    }

    /// Reports a difference, and leaves it in the file for whoever reads that later.
    pub fn difference(&mut self, pool: &Pool<'_>, difference: impl Display) {
        let difference = format!("pool {:?}: {difference}", pool.name().text);
        self.line(format_args!("# {difference}"));
        self.differences.push(difference);
    }

    pub fn line(&mut self, line: impl Display) {
        self.toml += &format!("{line}\n");
    }
}

fn quote(text: impl Display) -> String {
    toml::Value::from(text.to_string()).to_string()
}
