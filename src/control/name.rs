//! Follows a server's host name.
//!
//! A name's addresses may be different servers, so the whole process uses one at a time. It is left only
//! when the name no longer has it, or when the server is ejected and another address answers.

use std::{collections::VecDeque, io, net::SocketAddr, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep, timeout},
};
use tracing::{debug, info, warn};

use super::{
    connect,
    context::{JobContext, Record},
    member::Member,
};
use crate::{
    config::{Address, Discovery},
    net::{Resolved, Resolver},
    telemetry::Throttle,
};

/// The longest head start that an address has on the next.
const HEAD_START: Duration = Duration::from_millis(250);
/// How many of a server's earlier addresses are remembered.
const EARLIER: usize = 64;

pub struct NameFollower<'a> {
    pub context: &'a JobContext,
    pub member: &'a Member,
}

impl NameFollower<'_> {
    /// Returns at once if the server has no name.
    pub async fn run(self) {
        let Self { context, member } = self;
        // An SRV target is complete, and its final dot spares the search domains.
        let has_srv = context.pool.config().discovery.as_ref().is_some_and(Discovery::has_srv);
        let dot = if has_srv { "." } else { "" };
        let name = member.endpoint().name().map(|(host, port)| (host.to_owned() + dot, port));
        let Some((host, port)) = name else { return };
        let (mut addresses, mut earlier) = (Vec::new(), VecDeque::new());
        let (mut failures, mut is_listed) = (Throttle::default(), true);
        loop {
            let fresh_for = match self.look_up(&host, port).await {
                Ok(answer) => {
                    let (found, ttl) = (&answer.found, answer.fresh_for);
                    debug!(pool = context.pool.name(), name = host, ?found, ?ttl, "name resolved");
                    is_listed = true;
                    addresses.retain(|old: &SocketAddr| answer.partial && old.is_ipv6());
                    addresses.splice(..0, answer.found);
                    answer.fresh_for
                }
                Err(error) => {
                    is_listed &= error.kind() != io::ErrorKind::NotFound;
                    member.endpoint().locate(Err(error.to_string()));
                    if let Some(times) = failures.admit(Instant::now().into_std()) {
                        let (pool, server) = (context.pool.name(), member.label());
                        warn!(pool, server, %error, times, "name does not resolve");
                    }
                    Resolver::RETRY
                }
            };
            if let Some(address) = self.choose(&addresses).await {
                self.settle(address, &mut earlier);
            }
            context.set_listed(member, Record::Name, is_listed);
            sleep(Resolver::RETRY).await;
            let _ =
                timeout(fresh_for.saturating_sub(Resolver::RETRY), member.resolve_now.notified())
                    .await;
        }
    }

    /// The proxy answers probes too, so only this keeps it from sending requests to itself.
    async fn look_up(&self, host: &str, port: u16) -> io::Result<Resolved<SocketAddr>> {
        let answer = self.context.environment.resolver.addresses(host, port).await?;
        let config = self.context.pool.config();
        let is_own = |address: &SocketAddr| {
            config.listens_on(&Address::Tcp { host: address.ip().to_string(), port })
        };
        if answer.found.iter().any(is_own) {
            return Err(io::Error::other(format!(
                "{host} leads to this pool's own listener, so requests would loop"
            )));
        }
        Ok(answer)
    }

    async fn choose(&self, addresses: &[SocketAddr]) -> Option<SocketAddr> {
        let used = self.member.endpoint().location().filter(|used| addresses.contains(used));
        if used.is_some() && self.member.answers() {
            return used;
        }
        let mut candidates = addresses.to_vec();
        candidates.sort_by_key(|address| Some(*address) != used);
        match candidates[..] {
            [] => None,
            [only] => Some(only),
            [first, ..] => self.first_to_answer(&candidates).await.or(Some(first)),
        }
    }

    /// Probes each address in turn, without waiting long for one that hangs.
    async fn first_to_answer(&self, addresses: &[SocketAddr]) -> Option<SocketAddr> {
        let head_start = HEAD_START.min(self.context.pool.config().timeout / 4);
        let mut probes = JoinSet::new();
        for &address in addresses {
            let endpoint = Arc::new(self.member.endpoint().at(address));
            let (connect, patience) =
                (self.context.environment.connect.clone(), self.context.pool.config().timeout);
            probes.spawn_local(async move {
                let greeted = timeout(patience, connect::greet(|| connect(endpoint.clone()))).await;
                matches!(greeted, Ok(Ok(_))).then_some(address)
            });
            if let Ok(Some(Ok(Some(address)))) = timeout(head_start, probes.join_next()).await {
                return Some(address);
            }
        }
        loop {
            if let Ok(Some(address)) = probes.join_next().await? {
                return Some(address);
            }
        }
    }

    fn settle(&self, address: SocketAddr, earlier: &mut VecDeque<SocketAddr>) {
        let Self { context, member } = *self;
        let endpoint = member.endpoint();
        let Some(old) = endpoint.location() else { return endpoint.locate(Ok(address)) };
        if old == address {
            return;
        }
        // What is at an address that was left has missed every write since.
        let flush = earlier.contains(&address) && !self.context.pool.config().shared_servers;
        if flush {
            context.pool.journal.owe_flush(&member.server);
        }
        earlier.retain(|other| *other != address);
        earlier.truncate(EARLIER - 1);
        earlier.push_front(old);
        endpoint.leave();
        context.redirect(member, endpoint.at(address));
        context.publish(|_| {});
        member.probe_now.notify_one();
        let server = member.label();
        info!(pool = context.pool.name(), server, %address, flush, "server has a new address");
        context.pool.report().history.record(format!("{server} moved to {address}"));
    }
}
