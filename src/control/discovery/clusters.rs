//! Follows the configuration endpoints of a pool's clusters.
//!
//! A node is a server under its host name, which places its keys and is on its certificate. The IP address in the
//! list is only pinned to that name, so a node that is replaced moves as any name does, and no key moves.

use std::{
    cell::RefCell,
    collections::{HashMap, HashSet},
    io,
    net::SocketAddr,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::{
    ask::Asker,
    target::{Found, Target},
    versions::Versions,
};
use crate::{
    config::{Address, PoolConfig, Query, Source},
    control::{context::JobContext, member::Member},
    net::{Dialer, Endpoint, Resolver},
    protocol::cluster::{Host, Node, NodeList, Question},
};

/// A list has no TTL. It is asked for once in this many of the pool's `health.interval`.
const PROBES_PER_LIST: u32 = 5;
/// An answer may take this many of the pool's `timeout`, since TLS and a login come first.
const TIMEOUTS_PER_LIST: u32 = 4;

pub struct Clusters {
    context: Rc<JobContext>,
    dialer: RefCell<Arc<Dialer>>,
    /// By endpoint.
    versions: RefCell<HashMap<Address, Versions>>,
}

impl Clusters {
    pub fn new(context: Rc<JobContext>, dialer: Arc<Dialer>) -> Self {
        Self { context, dialer: dialer.into(), versions: RefCell::default() }
    }

    pub fn set_dialer(&self, dialer: Arc<Dialer>) {
        self.dialer.replace(dialer);
    }

    /// Forgets the clusters that are not among `sources`, and leaves their nodes' names to DNS.
    pub fn set_sources(&self, sources: &[Source]) {
        let endpoints: Vec<_> = sources.iter().filter_map(|it| it.query.endpoint()).collect();
        let known = self.versions.borrow().len();
        self.versions.borrow_mut().retain(|endpoint, _| endpoints.contains(endpoint));
        if self.versions.borrow().len() < known {
            self.keep_pins_of(HashSet::new());
        }
    }

    /// The list to believe now. It leaves no trace until it is [accepted](Self::accept).
    pub async fn look_up(&self, config: &PoolConfig, host: &str, port: u16) -> io::Result<Found> {
        let endpoint = Address::Tcp { host: host.into(), port };
        let list = async {
            let found =
                self.context.environment.resolver.unpinned_addresses(host, port).await?.found;
            self.believed_list(config, &endpoint, found).await
        };
        let list = list
            .await
            .map_err(|error| io::Error::other(format!("endpoint {endpoint}: {error}")))?;
        let fresh_for = config.health.interval.saturating_mul(PROBES_PER_LIST);
        Ok(Found::of_cluster(list, fresh_for.clamp(Resolver::RETRY, Resolver::LONGEST_TRUST)))
    }

    /// Puts in use the list that a look-up for `query` gave.
    pub fn accept(&self, query: &Query, list: NodeList) {
        let Some(endpoint) = query.endpoint() else { return };
        for Node { host, port } in &list.nodes {
            if let Host::Name(name, ip) = host {
                self.context.environment.resolver.pins.set(name, *port, *ip);
            }
        }
        let (shown, version) = (endpoint.to_string(), list.version);
        let before = self.versions.borrow_mut().entry(endpoint).or_default().accept(list);
        if let Some(before) = before.filter(|&before| before > version) {
            warn!(
                pool = self.context.pool.name(),
                endpoint = shown,
                version,
                before,
                "cluster seems to have been made anew, so its lower version is used"
            );
        }
        // A node that has left the list is still reached, for its grace and its handover.
        self.keep_pins_of(
            self.context.members.all().iter().map(|it| it.server.address.canonical()).collect(),
        );
    }

    /// Offers each ejected node the addresses that DNS has for it. It may have been replaced while the endpoint
    /// is down. A node that moves to such an address goes on following DNS, in case that was out of date.
    pub async fn fall_back_on_dns(&self) {
        let resolver = &self.context.environment.resolver;
        let look_up = async |member: Rc<Member>| {
            let endpoint = member.endpoint();
            if let Some((host, port)) = endpoint.name()
                && let Some([_, fallbacks @ ..]) = resolver.pins.get(host, port).as_deref()
                && (!member.answers()
                    || endpoint.location().is_some_and(|it| fallbacks.contains(&it)))
                && let Ok(answer) = resolver.unpinned_addresses(host, port).await
            {
                resolver.pins.set_fallbacks(host, port, &answer.found);
            }
        };
        loop {
            sleep(Resolver::RETRY).await;
            join_all(self.context.members.all().into_iter().map(&look_up)).await;
        }
    }

    /// `found` has the addresses that the endpoint's name has now.
    async fn believed_list(
        &self,
        config: &PoolConfig,
        endpoint: &Address,
        found: Vec<SocketAddr>,
    ) -> io::Result<NodeList> {
        let asker = Asker {
            connect: &self.context.environment.connect,
            questions: &[Question::Config, Question::OlderKey],
            patience: config.timeout.saturating_mul(TIMEOUTS_PER_LIST).min(Duration::from_secs(8)),
        };
        let endpoints = self.locate(config, endpoint, found)?;
        let answer = asker.first(endpoints, |list| without_loop(config, list)).await?;
        let confirm = |list: &NodeList| {
            self.versions.borrow_mut().entry(endpoint.clone()).or_default().confirm(list)
        };
        if let Some(list) = confirm(&answer) {
            return Ok(list);
        }
        // The name may lead to the same lagging node for long, so the nodes in use are asked too. The older key
        // is left out: on Memorystore's nodes it is an item that any client could have stored.
        let nodes = self.answering_nodes(endpoint);
        let is_any_up = !nodes.is_empty();
        let second_opinion = |list| {
            confirm(&without_loop(config, list)?).ok_or_else(|| io::Error::other("it agrees"))
        };
        let asker = Asker { questions: &[Question::Config], ..asker };
        asker.first(nodes, second_opinion).await.or_else(|_| {
            let (mut versions, now) = (self.versions.borrow_mut(), Instant::now().into_std());
            let versions = versions.entry(endpoint.clone()).or_default();
            versions.dispute(answer, is_any_up, now).map_err(io::Error::other)
        })
    }

    /// The endpoint at each of the addresses that were `found` for it.
    fn locate(
        &self,
        config: &PoolConfig,
        endpoint: &Address,
        found: Vec<SocketAddr>,
    ) -> io::Result<Vec<Arc<Endpoint>>> {
        if found.iter().any(|&address| is_own(config, address)) {
            return Err(io::Error::other(
                "it is this pool's own listener; give the cluster's address",
            ));
        }
        let endpoint = Endpoint::new(endpoint.clone(), self.dialer.borrow().clone());
        Ok(found.into_iter().map(|address| Arc::new(endpoint.at(address))).collect())
    }

    fn answering_nodes(&self, endpoint: &Address) -> Vec<Arc<Endpoint>> {
        let listed: HashSet<_> =
            self.versions.borrow().get(endpoint).into_iter().flat_map(addresses).collect();
        let members = self.context.members.all().into_iter();
        let nodes =
            members.filter(|it| it.answers() && listed.contains(&it.server.address.canonical()));
        nodes.map(|member| member.endpoint()).collect()
    }

    /// Keeps those of the lists in use too.
    fn keep_pins_of(&self, mut kept: HashSet<Address>) {
        kept.extend(self.versions.borrow().values().flat_map(addresses));
        self.context.environment.resolver.pins.retain(|address| kept.contains(address));
    }
}

/// The canonical addresses of the nodes in use.
fn addresses(versions: &Versions) -> impl Iterator<Item = Address> {
    versions.nodes().iter().map(|node| Target::from(node).address().canonical())
}

/// The pool's own check of its servers sees a node's name, and not the address that is pinned to it.
fn without_loop(config: &PoolConfig, list: NodeList) -> io::Result<NodeList> {
    for Node { host, port } in &list.nodes {
        if let Host::Name(_, Some(ip)) = host
            && is_own(config, SocketAddr::new(*ip, *port))
        {
            return Err(io::Error::other(format!(
                "node {host} is at this pool's own listener, so requests would loop"
            )));
        }
    }
    Ok(list)
}

fn is_own(config: &PoolConfig, address: SocketAddr) -> bool {
    config.listens_on(&Target::Address(address.ip(), address.port()).address())
}
