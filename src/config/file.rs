//! A whole configuration, and the top level of the file that gives it.

use std::{
    mem, net::SocketAddr, num::NonZero, ops::RangeInclusive, path::Path, rc::Rc, thread,
    time::Duration,
};

use super::{
    Address, AdminConfig, ConfigError, Place, PoolConfig, ServerConfig, SettingsHash, admin,
    document::Document,
    error::Result,
    keys, link_checks, names, pasted, pool_table, pools, replica_warnings,
    route_table::{RouteTable, RouteTables, plain_table},
    slips, text,
    value::{MAX_SIZE, Value},
    warnings,
};
use crate::placement::MAX_POINTS;

pub(crate) const THREADS: RangeInclusive<usize> = 1..=256;
const MAX_BUSY_POLL: Duration = Duration::from_secs(1);
const MAX_POOLS: usize = 256;
const MAX_TOTAL_POINTS: u64 = 2 * MAX_POINTS;
/// The budget must hold a few of the largest values, or one request could exhaust it.
const VALUES_IN_BUDGET: usize = 4;

/// Everything that a configuration file says, validated, with defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub(crate) threads: usize,
    /// How long a worker goes on polling before it sleeps.
    pub(crate) busy_poll: Duration,
    /// Bytes of requests and replies that the whole process may hold.
    pub(crate) buffer_budget: usize,
    pub(crate) max_clients: usize,
    /// How long to go on serving after SIGTERM, before draining.
    pub(crate) shutdown_grace: Duration,
    pub(crate) reuse_port: bool,
    /// Empty means the system's.
    pub(crate) name_servers: Vec<SocketAddr>,
    pub(crate) admin: Option<AdminConfig>,
    pub(crate) pools: Vec<PoolConfig>,
    /// From `--zone` or its variable. It beats the file's zone, at every reload too.
    pub(crate) fixed_zone: Option<String>,
    pub(crate) hash: SettingsHash,
}

impl Config {
    /// Reads and validates the TOML file at `path`, and any password that it refers to. No server is contacted
    /// and no name is resolved.
    ///
    /// # Errors
    ///
    /// If the file cannot be read or is not a valid configuration.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::parse(&text::read(path.as_ref())?, path.as_ref())
    }

    /// Validates the contents of a TOML file. Errors name `origin`, and relative paths start from its folder.
    ///
    /// ```
    /// let toml = "[pools.main]\nlisten = '127.0.0.1:11211'\nservres = ['cache.example']";
    /// let error = mcring::Config::parse(toml.as_bytes(), "pool.toml".as_ref()).unwrap_err();
    /// assert_eq!(error.to_string(), r#"pool.toml:3: unknown key "servres"; did you mean "servers"?"#);
    /// ```
    ///
    /// # Errors
    ///
    /// If `bytes` is not a valid configuration.
    pub fn parse(bytes: &[u8], origin: &Path) -> Result<Self, ConfigError> {
        pasted::read(&text::decode(bytes, origin)?, origin, |text| parse(text, origin))
    }

    /// What is valid but probably not meant, one line each.
    pub fn warnings(&self) -> Vec<String> {
        let admin = self.admin.iter().filter_map(warnings::of_admin);
        let of_process = admin.chain(slips::of_process(
            self.busy_poll,
            self.shutdown_grace,
            self.admin.as_ref(),
        ));
        let of_pool =
            |pool| [warnings::of_pool(pool), replica_warnings(pool), slips::of_pool(pool)].concat();
        let of_links = link_checks::warnings(&self.pools);
        of_process.chain(self.pools.iter().flat_map(of_pool)).chain(of_links).collect()
    }

    /// One pool, called `main`, with default settings. Each server is `ADDRESS` or `ADDRESS=WEIGHT`.
    pub(crate) fn from_flags(listen: &str, servers: &[String]) -> Result<Self> {
        let listen_at = Place("--listen".into());
        let listen = listen.parse().map_err(|cause| ConfigError::new(&listen_at, cause))?;
        let invalid = |cause: String| ConfigError::new("--server", cause);
        let servers = servers
            .iter()
            .map(|text| ServerConfig::from_flag(text))
            .collect::<Result<_, _>>()
            .map_err(invalid)?;
        let pool = PoolConfig::new("main", Some(listen), listen_at).with_servers(servers);
        Ok(Self::new(vec![pool.map_err(|error| invalid(error.to_string()))?]))
    }

    /// Adds the admin port that `--admin` asks for.
    pub(crate) fn with_admin(mut self, listen: Address) -> Result<Self> {
        self.admin = Some(AdminConfig::new(listen, Place("--admin".into())));
        self.check_listeners().map(|()| self)
    }

    /// Puts this process in `zone`, if there is one, whatever the file says.
    pub(crate) fn with_fixed_zone(mut self, zone: Option<String>) -> Self {
        if let Some(zone) = &zone {
            self.set_zone(zone);
        }
        Self { fixed_zone: zone, ..self }
    }

    /// Takes the running value of each setting that cannot change while running. Returns those that differed.
    pub(crate) fn keep_until_restart(&mut self, running: &Self) -> Vec<&'static str> {
        fn keep<T: Clone + PartialEq>(new: &mut T, running: &T) -> bool {
            mem::replace(new, running.clone()) != *running
        }
        let admin_differs = match (&mut self.admin, &running.admin) {
            (Some(new), Some(running)) => keep(&mut new.listen, &running.listen),
            // A port that stays open after its table has gone shows no more keys.
            (new, running) => {
                let port = |it: &AdminConfig| AdminConfig::new(it.listen.clone(), Place::default());
                keep(new, &running.as_ref().map(port))
            }
        };
        let differs = [
            ("threads", keep(&mut self.threads, &running.threads)),
            ("buffer_budget", keep(&mut self.buffer_budget, &running.buffer_budget)),
            ("reuse_port", keep(&mut self.reuse_port, &running.reuse_port)),
            ("dns", keep(&mut self.name_servers, &running.name_servers)),
            ("admin.listen", admin_differs),
        ];
        let kept: Vec<_> = differs.into_iter().filter(|it| it.1).map(|it| it.0).collect();
        kept.iter().for_each(|setting| self.hash.copy(setting, &running.hash));
        kept
    }

    /// Says where this process runs.
    pub(crate) fn set_zone(&mut self, zone: &str) {
        self.pools.iter_mut().for_each(|pool| pool.zone = Some(zone.to_owned()));
    }

    /// The default settings around `pools`.
    pub(super) fn new(mut pools: Vec<PoolConfig>) -> Self {
        pools::mark_shared_servers(&mut pools);
        Self {
            threads: thread::available_parallelism().map_or(1, NonZero::get).min(4),
            busy_poll: Duration::ZERO,
            buffer_budget: least_budget(&pools).max(96 << 20),
            max_clients: 20_000,
            shutdown_grace: Duration::ZERO,
            reuse_port: false,
            name_servers: Vec::new(),
            admin: None,
            pools,
            fixed_zone: None,
            hash: SettingsHash::default(),
        }
    }

    /// Where the listener of `pool` sends each key.
    pub(crate) fn route_table(&self, pool: &PoolConfig) -> RouteTable {
        // It was worked out once already, when the file was checked.
        let table = RouteTables::new(&self.pools).of(pool);
        table.map_or_else(|_| plain_table(&pool.name), Rc::unwrap_or_clone)
    }

    /// The smallest `buffer_budget` that its pools can work with.
    pub(crate) fn least_budget(&self) -> usize {
        least_budget(&self.pools)
    }

    pub(super) fn check_listeners(&self) -> Result<()> {
        pools::check_listeners(&self.pools, self.admin.as_ref())
    }
}

fn parse(text: &str, origin: &Path) -> Result<Config> {
    let document = Document::parse(text, origin)?;
    let table = Value::root(&document).table(keys::TOP)?;
    let pools = table.optional("pools", Value::entries)?.unwrap_or_default();
    if pools.is_empty() {
        let message = "there are no pools, so the file may be empty or half written; add [pools.main] with listen and servers";
        return Err(ConfigError::new(origin.display(), message));
    }
    if let Some(extra) = pools.get(MAX_POOLS) {
        return Err(extra
            .error(format_args!("more than the limit of {MAX_POOLS} pools; run several proxies")));
    }

    let (mut points, is_alone) = (0, pools.len() == 1);
    let parse_pool = |value: Value<'_>| {
        let pool = pool_table::parse(value, is_alone)?;
        points += pool.scheme.ring_points(&pool.members());
        if points > MAX_TOTAL_POINTS {
            return Err(value.error(format_args!(
                "the pools have more than {MAX_TOTAL_POINTS} points together; use smaller weights or lower points_per_weight"
            )));
        }
        Ok(pool)
    };
    let mut pools: Vec<_> = pools.into_iter().map(parse_pool).collect::<Result<_>>()?;
    link_checks::check(&pools)?;
    link_checks::settle_spares(&mut pools);
    let mut config = Config::new(pools);
    if let Some(zone) = table.optional("zone", names::zone)? {
        config.set_zone(&zone);
    }
    table.set("threads", &mut config.threads, |value| value.whole(THREADS))?;
    table.set("busy_poll", &mut config.busy_poll, busy_poll)?;
    table.set("buffer_budget", &mut config.buffer_budget, |value| {
        buffer_budget(value, &config.pools)
    })?;
    table.set("max_clients", &mut config.max_clients, |value| value.whole(1..=1_000_000))?;
    table.set("shutdown_grace", &mut config.shutdown_grace, |value| {
        value.duration(Duration::ZERO)
    })?;
    table.set("reuse_port", &mut config.reuse_port, Value::boolean)?;
    table.set("dns", &mut config.name_servers, name_servers)?;
    config.admin = table.optional("admin", admin::parse)?;
    config.hash = SettingsHash::of(&document.root);
    config.check_listeners()?;
    Ok(config)
}

fn least_budget(pools: &[PoolConfig]) -> usize {
    pools.iter().map(|pool| pool.max_value_size.saturating_mul(VALUES_IN_BUDGET)).max().unwrap_or(0)
}

fn busy_poll(value: Value<'_>) -> Result<Duration> {
    let time = value.duration(Duration::ZERO)?;
    if time > MAX_BUSY_POLL {
        return Err(value.error("a worker would keep its core that long after each request; use at most \"1s\", such as \"50us\""));
    }
    Ok(time)
}

fn buffer_budget(value: Value<'_>, pools: &[PoolConfig]) -> Result<usize> {
    let (budget, least) = (value.size(4 << 10..=MAX_SIZE)?, least_budget(pools));
    if budget < least {
        return Err(value.error(format_args!(
            "it must be at least {VALUES_IN_BUDGET} times the largest max_value_size; raise it to {least} bytes or more"
        )));
    }
    Ok(budget)
}

/// The hash of a file whose settings need not be valid, nor its passwords readable.
pub(crate) fn hash_of(bytes: &[u8], origin: &Path) -> Result<SettingsHash> {
    pasted::read(&text::decode(bytes, origin)?, origin, |text| {
        Ok(SettingsHash::of(&Document::parse(text, origin)?.root))
    })
}

fn name_servers(dns: Value<'_>) -> Result<Vec<SocketAddr>> {
    let name_server = |value: Value<'_>| {
        let address = match value.address(53)? {
            Address::Tcp { host, port } => host.parse().ok().map(|ip| SocketAddr::new(ip, port)),
            Address::Unix(_) => None,
        };
        address
            .ok_or_else(|| value.error("a name server is an IP address, such as \"127.0.0.1:53\""))
    };
    let list = dns
        .table(&["name_servers"])?
        .optional("name_servers", |value| value.array("[\"127.0.0.1:53\"]"))?;
    list.into_iter().flatten().map(name_server).collect()
}
