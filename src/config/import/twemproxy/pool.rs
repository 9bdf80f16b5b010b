//! One twemproxy pool: its keys checked, and its defaults filled in.

use super::yaml::{self, Entry, Word};
use crate::{
    config::{
        Address, PoolConfig, ServerConfig,
        error::{Result, clip, suggest},
        file::choose,
        settings::{MEMCACHED_PORT, bare, check_name},
    },
    placement::{HashTag, KeyHash, Kind},
};

const KEYS: &[&str] = &[
    "listen",
    "servers",
    "hash",
    "hash_tag",
    "distribution",
    "timeout",
    "backlog",
    "client_connections",
    "server_connections",
    "preconnect",
    "auto_eject_hosts",
    "server_failure_limit",
    "server_retry_timeout",
    "tcpkeepalive",
    "redis",
    "redis_auth",
    "redis_db",
    "reuseport",
];

/// A pool whose keys are all known.
pub(super) struct Pool<'a>(yaml::Pool<'a>);

impl<'a> Pool<'a> {
    pub fn new(pool: yaml::Pool<'a>) -> Result<Self> {
        match pool.entries.iter().find(|(key, _)| !KEYS.contains(&key.text.as_str())) {
            Some((key, _)) => Err(key.error(format_args!(
                "unknown key {:?}; {}",
                clip(&key.text),
                suggest(&key.text, KEYS)
            ))),
            None => Ok(Self(pool)),
        }
    }

    pub fn name(&self) -> &Word<'a> {
        &self.0.name
    }

    pub fn has(&self, key: &str) -> bool {
        self.entry(key).is_some()
    }

    pub fn flag(&self, key: &str) -> Result<bool> {
        Ok(self
            .read(key, |text| choose(text, &[("true", true), ("false", false)]))?
            .unwrap_or(false))
    }

    pub fn number(&self, key: &str) -> Result<Option<u32>> {
        self.read(key, |text| {
            text.parse().map_err(|_| "expected a whole number with no unit".into())
        })
    }

    /// The pool's listener, servers and placement, or else why mcring cannot serve it.
    pub fn placement(&self) -> Result<std::result::Result<PoolConfig, &'static str>> {
        if self.flag("redis")? {
            return Ok(Err("it is a Redis pool, and mcring speaks only memcached's protocols"));
        }
        let hash =
            self.read("hash", |text| choose(text, &KeyHash::NAMED))?.unwrap_or(KeyHash::Fnv1a64);
        let ketama = Some(Kind::TwemproxyKetama(hash));
        let distributions =
            [("ketama", ketama), ("modula", Some(Kind::TwemproxyModula(hash))), ("random", None)];
        let Some(kind) =
            self.read("distribution", |text| choose(text, &distributions))?.unwrap_or(ketama)
        else {
            return Ok(Err(
                "its distribution is random, and mcring always sends a key to the same server",
            ));
        };

        let name = check_name(&self.name().text).map_err(|cause| self.name().error(cause))?;
        let missing = |key| self.name().error(format_args!("pool {name:?} has no {key}; add it"));
        let (listen, socket_mode) =
            self.read("listen", listener)?.ok_or_else(|| missing("listen"))?;
        let mut pool = PoolConfig::new(name, Some(listen), self.name().location());
        pool.socket_mode = socket_mode;
        pool.scheme.kind = kind;
        pool.scheme.hash_tag =
            self.read("hash_tag", |text| HashTag::parse(text).map_err(String::from))?;

        let Some(Entry::List(lines)) = self.entry("servers") else {
            return Err(missing("list of servers, each on a line like \"- host:port:weight\""));
        };
        let servers = lines.iter().map(|line| {
            server(&line.text).map_err(|cause| line.error(format_args!("servers: {cause}")))
        });
        let pool = pool.with_servers(servers.collect::<Result<_>>()?);
        pool.map(Ok)
            .map_err(|error| error.server.map_or(self.name(), |index| &lines[index]).error(error))
    }

    fn entry(&self, key: &str) -> Option<&Entry<'a>> {
        self.0.entries.iter().find(|(name, _)| name.text == key).map(|(_, entry)| entry)
    }

    fn read<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> std::result::Result<T, String>,
    ) -> Result<Option<T>> {
        match self.entry(key) {
            None => Ok(None),
            Some(Entry::Word(word)) => parse(&word.text)
                .map(Some)
                .map_err(|cause| word.error(format_args!("{key}: {cause}"))),
            Some(Entry::List(_)) => Err(self
                .name()
                .error(format_args!("{key}: expected one value, not a list; quote it"))),
        }
    }
}

/// `host:port`, or a socket's path and perhaps its mode.
fn listener(text: &str) -> std::result::Result<(Address, Option<u32>), String> {
    match text.rsplit_once(' ').filter(|_| text.starts_with('/')) {
        Some((path, mode)) => {
            let mode = u32::from_str_radix(mode, 8)
                .map_err(|_| "expected an octal mode after the path, such as 0660")?;
            Ok((address(path)?, Some(mode & 0o777)))
        }
        None => Ok((address(text)?, None)),
    }
}

/// `host:port:weight` or `/path:weight`, and perhaps a name.
fn server(text: &str) -> std::result::Result<ServerConfig, String> {
    const FORM: &str = "expected host:port:weight or /path:weight, and perhaps a space and a name";
    let (entry, name) = match text.split_whitespace().collect::<Vec<_>>()[..] {
        [entry] => (entry, None),
        [entry, name] => (entry, Some(check_name(name)?)),
        _ => return Err(FORM.into()),
    };
    let (written, weight) = bare(entry)
        .rsplit_once(':')
        .filter(|(written, _)| written.contains([':', '/']))
        .ok_or(FORM)?;
    let (address, weight) = (address(written)?, weight.parse::<u32>().map_err(|_| FORM)?);
    let label = name.map_or_else(|| address.to_string(), str::to_owned);
    Ok(ServerConfig { label, named: name.is_some(), address, weight: weight.into(), zone: None })
}

/// twemproxy writes an IPv6 address with no brackets.
fn address(text: &str) -> std::result::Result<Address, String> {
    match text.rsplit_once(':') {
        Some((host, port)) if host.parse::<std::net::Ipv6Addr>().is_ok() => {
            format!("[{host}]:{port}").parse()
        }
        _ => Address::parse(text, MEMCACHED_PORT),
    }
}
