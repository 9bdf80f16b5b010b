//! mcrouter's pools and their servers. A pool is read when a handle first uses it.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    rc::Rc,
};

use super::server::{Endpoint, Server, parse_endpoint};
use crate::config::{
    Address,
    error::{Result, clip},
    import::mcrouter::{
        budget::Budget,
        json::{Json, Members},
        notes::Notes,
    },
};

const MEMBERS: &str = "servers name type inherit protocol keep_routing_prefix server_timeout \
     use_ssl security_mech port_override weights";
/// A longer name is cut, since it is compared once for each server.
const MAX_NAME: usize = 256;
const MAX_INHERITANCE: usize = 32;
const MAX_TIMEOUT: i64 = 1_000_000;

pub(crate) struct Pools<'a> {
    written: BTreeMap<Rc<str>, Json>,
    /// With the members that they inherit.
    used: BTreeMap<Rc<str>, Json>,
    ids: HashMap<Endpoint, usize>,
    /// Each pool's name with the id of each of its servers.
    listed: HashSet<(Rc<str>, usize)>,
    pub servers: Vec<Rc<Server>>,
    notes: &'a Notes,
}

impl<'a> Pools<'a> {
    pub fn new(file: &Json, notes: &'a Notes) -> Result<Self> {
        let written = file.optional("pools", Json::object)?.cloned().unwrap_or_default();
        Ok(Self {
            written,
            used: BTreeMap::new(),
            ids: HashMap::new(),
            listed: HashSet::new(),
            servers: Vec::new(),
            notes,
        })
    }

    /// The name and the members of the pool that `reference` names, or defines where it stands.
    pub fn find(&mut self, reference: &Json, budget: &Budget) -> Result<(Rc<str>, Json)> {
        let name = match reference.object() {
            Ok(_) => {
                let name = reference.require("name")?.text()?;
                self.written.entry(name.clone()).or_insert_with(|| reference.clone());
                name
            }
            Err(_) => reference.text()?,
        };
        if let Some(pool) = self.used.get(name) {
            return Ok((name.clone(), pool.clone()));
        }
        let own = self.lookup(reference, name)?;
        let (mut members, mut pool) = (Members::new(), own);
        for _ in 0..MAX_INHERITANCE {
            budget.spend(pool.object()?.len(), &pool.line)?;
            for (key, member) in pool.object()? {
                members.entry(key.clone()).or_insert_with(|| member.clone());
            }
            let Some(parent) = pool.get("inherit") else {
                let pool = own.with(members)?;
                self.notes.unread(&pool, format_args!("pool {:?}", clip(name)), MEMBERS);
                self.used.insert(name.clone(), pool.clone());
                return Ok((name.clone(), pool));
            };
            pool = self.lookup(parent, parent.text()?)?;
        }
        Err(own.error(format_args!(
            "pool {:?} inherits from itself, or through too many others",
            clip(name)
        )))
    }

    fn lookup(&self, reference: &Json, name: &str) -> Result<&Json> {
        let unknown =
            || reference.error(format_args!("unknown pool {:?}; add it to \"pools\"", clip(name)));
        self.written.get(name).ok_or_else(unknown)
    }

    /// Reads `host:port`, `[ipv6]:port` or `unix:path`, and perhaps a protocol and a kind of security after it.
    pub fn server(&mut self, entry: &Json, name: &str, pool: &Json) -> Result<Rc<Server>> {
        let (mut endpoint, options) =
            parse_endpoint(entry.text()?.trim()).map_err(|cause| entry.error(cause))?;
        if let (Endpoint::Address(Address::Tcp { port, .. }), Some(json)) =
            (&mut endpoint, pool.get("port_override"))
        {
            let other = u16::try_from(json.int()?).map_err(|_| json.error("expected a port"))?;
            *port = if other == 0 { *port } else { other };
        }
        let tls = self.read_options(&options, entry, name, pool)?;
        if let Endpoint::Srv(_) = endpoint {
            self.notes.add(
                &entry.line,
                "these servers are now discovered in DNS; unless each has every key, the \
                 cache starts cold, so flush them when you switch",
            );
        }
        let timeout = pool.optional("server_timeout", |json| {
            let timeout = Some(json.int()?).filter(|timeout| (1..=MAX_TIMEOUT).contains(timeout));
            timeout
                .ok_or_else(|| json.error(format_args!("expected 1 to {MAX_TIMEOUT} milliseconds")))
        })?;
        let keeps_routing_prefix =
            pool.optional("keep_routing_prefix", Json::boolean)?.unwrap_or(false);
        let canonical = match &endpoint {
            Endpoint::Address(address) => Endpoint::Address(address.canonical()),
            Endpoint::Srv(name) => Endpoint::Srv(name.to_ascii_lowercase()),
        };
        let next = self.ids.len();
        let (id, line) = (*self.ids.entry(canonical).or_insert(next), entry.line.clone());
        let server = Rc::new(Server {
            id,
            endpoint,
            pool: name[..name.floor_char_boundary(MAX_NAME)].into(),
            line,
            tls,
            timeout,
            keeps_routing_prefix,
        });
        if !self.listed.insert((server.pool.clone(), id)) {
            let note = format!("server {} is listed again, and is kept once", server.endpoint);
            self.notes.add(&entry.line, note);
        }
        self.servers.push(server.clone());
        Ok(server)
    }

    /// Reads the `options` after a server's address, each of which overrides its pool's. Returns whether it uses TLS.
    fn read_options(
        &self,
        options: &[&str],
        entry: &Json,
        name: &str,
        pool: &Json,
    ) -> Result<bool> {
        let option = |index: usize, member| -> Result<Option<&str>> {
            let of_pool = pool.optional(member, Json::text)?.map(|text| &**text);
            Ok(options.get(index).copied().filter(|word| !word.is_empty()).or(of_pool))
        };
        match option(0, "protocol")? {
            None | Some("ascii") => {}
            Some(protocol @ ("caret" | "umbrella" | "thrift")) => self.notes.add(
                &pool.line,
                format_args!(
                    "pool {:?} is spoken to in memcached's text protocol, since mcring has \
                     no {protocol}",
                    clip(name)
                ),
            ),
            Some(_) => {
                return Err(entry.error(
                    "unknown protocol; a server is written as host:port, or host:port:ascii:ssl",
                ));
            }
        }
        let tls = match option(1, "security_mech")? {
            None => pool.optional("use_ssl", Json::boolean)?.unwrap_or(false),
            Some("plain") => false,
            Some("ssl" | "tls" | "tls13_fizz" | "fizz" | "ktls12") => true,
            Some(_) => {
                return Err(
                    entry.error("mcring has no such security mechanism; use \"plain\" or \"ssl\"")
                );
            }
        };
        if options.get(2).is_some_and(|&word| word != "notcompressed") {
            self.notes.add(&pool.line, "compression is dropped: mcring has no such setting");
        }
        if tls {
            self.notes.add(
                &pool.line,
                format_args!(
                    "pool {:?} uses TLS, and mcring checks its certificates against the \
                     system's roots; put mcrouter's --pem flags in server_tls",
                    clip(name)
                ),
            );
        }
        Ok(tls)
    }

    /// Names the pools that no handle uses, and those with no servers. The error is for a file that has no other pool.
    pub fn review(&self) -> Result<()> {
        for (name, pool) in self.written.iter().filter(|(name, _)| !self.used.contains_key(*name)) {
            self.notes.add(
                &pool.line,
                format_args!("pool {:?} is left out: no route uses it", clip(name)),
            );
        }
        let is_empty = |pool: &Json| {
            pool.get("servers").is_some_and(|servers| servers.list().is_ok_and(<[Json]>::is_empty))
        };
        let mut first = Ok(());
        for (name, pool) in self.used.iter().filter(|(_, pool)| is_empty(pool)) {
            let name = clip(name);
            self.notes
                .add(&pool.line, format_args!("pool {name:?} is left out: it has no servers"));
            first = first.and(Err(pool.error(format_args!(
                "pool {name:?} has no servers; if this is a template, fill them in"
            ))));
        }
        first
    }
}
