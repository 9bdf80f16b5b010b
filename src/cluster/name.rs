//! Follows a server's host name.
//!
//! A name's addresses may be different servers, so the whole process uses one at a time. It is left only
//! when the name no longer has it, or when the server is ejected and another address answers.

use std::{collections::VecDeque, io, net::SocketAddr, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep, timeout},
};
use tracing::{info, warn};

use super::{
    Cluster, connect,
    keeper::{Keeper, Record},
};
use crate::{
    config::{Address, Discovery},
    net::{Answer, Resolver},
    telemetry::Throttle,
};

/// The longest head start that an address has on the next.
const HEAD_START: Duration = Duration::from_millis(250);
/// How many of a server's earlier addresses are remembered.
const FORMER: usize = 64;

impl Cluster {
    pub(super) async fn follow_name(&self, keeper: &Keeper) {
        // An SRV target is complete, and its final dot spares the search domains.
        let dot = if let Some(Discovery::Srv(_)) = self.config().discovery { "." } else { "" };
        let name =
            keeper.endpoint.borrow().name().map(|(host, port)| (host.to_owned() + dot, port));
        let Some((host, port)) = name else { return };
        let (mut addresses, mut former) = (Vec::new(), VecDeque::new());
        let (mut failures, mut is_listed) = (Throttle::default(), true);
        loop {
            let fresh_for = match self.look_up(&host, port).await {
                Ok(answer) => {
                    is_listed = true;
                    addresses.retain(|old: &SocketAddr| answer.partial && old.is_ipv6());
                    addresses.splice(..0, answer.found);
                    answer.fresh_for
                }
                Err(error) => {
                    is_listed &= error.kind() != io::ErrorKind::NotFound;
                    keeper.endpoint.borrow().locate(Err(error.to_string()));
                    if let Some(times) = failures.admit(Instant::now().into_std()) {
                        let server = keeper.label.borrow();
                        warn!(pool = self.name(), server = *server, %error, times, "name does not resolve");
                    }
                    Resolver::RETRY
                }
            };
            if let Some(address) = self.choose(keeper, &addresses).await {
                self.settle(keeper, address, &mut former);
            }
            self.set_listed(keeper, Record::Name, is_listed);
            sleep(Resolver::RETRY).await;
            let _ =
                timeout(fresh_for.saturating_sub(Resolver::RETRY), keeper.doubt.notified()).await;
        }
    }

    /// The proxy answers probes too, so only this keeps it from sending requests to itself.
    async fn look_up(&self, host: &str, port: u16) -> io::Result<Answer<SocketAddr>> {
        let answer = self.environment.resolver.addresses(host, port).await?;
        let listen = &self.config().listen;
        let is_own = |address: &SocketAddr| {
            listen.accepts(&Address::Tcp { host: address.ip().to_string(), port })
        };
        if answer.found.iter().any(is_own) {
            return Err(io::Error::other(format!(
                "{host} leads to this pool's own listener, so requests would loop"
            )));
        }
        Ok(answer)
    }

    async fn choose(&self, keeper: &Keeper, addresses: &[SocketAddr]) -> Option<SocketAddr> {
        let used = keeper.endpoint.borrow().location().filter(|used| addresses.contains(used));
        if used.is_some() && keeper.health.borrow().is_up() {
            return used;
        }
        let mut candidates = addresses.to_vec();
        candidates.sort_by_key(|address| Some(*address) != used);
        match candidates[..] {
            [] => None,
            [only] => Some(only),
            [first, ..] => self.first_to_answer(keeper, &candidates).await.or(Some(first)),
        }
    }

    /// Probes each address in turn, without waiting long for one that hangs.
    async fn first_to_answer(
        &self,
        keeper: &Keeper,
        addresses: &[SocketAddr],
    ) -> Option<SocketAddr> {
        let head_start = HEAD_START.min(self.config().timeout / 4);
        let mut probes = JoinSet::new();
        for &address in addresses {
            let endpoint = Arc::new(keeper.endpoint.borrow().at(address));
            let (connect, patience) = (self.environment.connect.clone(), self.config().timeout);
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

    fn settle(&self, keeper: &Keeper, address: SocketAddr, former: &mut VecDeque<SocketAddr>) {
        let endpoint = keeper.endpoint.borrow().clone();
        let Some(old) = endpoint.location() else { return endpoint.locate(Ok(address)) };
        if old == address {
            return;
        }
        // What is at an address that was left has missed every write since.
        let flush = former.contains(&address) && !self.config().shared_servers;
        if flush {
            self.pool.against(&keeper.server).owe_flush(keeper.server.id);
        }
        former.retain(|other| *other != address);
        former.truncate(FORMER - 1);
        former.push_front(old);
        endpoint.leave();
        self.redirect(keeper, endpoint.at(address));
        self.publish(|_| {});
        keeper.hurry.notify_one();
        let server = keeper.label.borrow();
        info!(pool = self.name(), server = *server, %address, flush, "server has a new address");
        self.pool.report().history.record(format!("{server} moved to {address}"));
    }
}
