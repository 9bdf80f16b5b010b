//! Puts one question to a list of name servers.
//!
//! They are asked in order, because they can differ: a public one that is listed as a fallback denies
//! every private name, and may well be the quicker.

use std::{net::SocketAddr, pin::pin, time::Duration};

use hickory_resolver::{
    TokioResolver,
    config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts},
    lookup::Lookup,
    net::{NetError, runtime::TokioRuntimeProvider},
    proto::rr::{Name, RecordType},
};
use tokio::time::timeout;

/// No request waits for a look-up, so a slow name server is given longer than is usual.
const PATIENCE: Duration = Duration::from_secs(8);
/// How long a name server may be silent before the next is asked as well.
const HEAD_START: Duration = Duration::from_secs(1);

pub(super) struct NameServers(Vec<TokioResolver>);

/// `None` when the name has no record of the kind. An error is a fault, and says nothing of the name.
type Reply = Result<Option<Lookup>, NetError>;

impl NameServers {
    pub fn new(addresses: &[SocketAddr], mut options: ResolverOpts) -> Self {
        options.use_hosts_file = ResolveHosts::Never;
        // Callers keep answers and try again themselves.
        (options.cache_size, options.attempts, options.timeout) = (0, 0, PATIENCE);
        let client = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            let config = ResolverConfig::from_name_servers(vec![server]);
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
                .with_options(options.clone())
                .build()
        };
        Self(addresses.iter().flat_map(client).collect())
    }

    pub async fn ask(&self, name: &Name, kind: RecordType) -> Reply {
        ask_in_order(&self.0, name, kind).await
    }
}

/// If all fail, the fault is that of the first.
async fn ask_in_order(servers: &[TokioResolver], name: &Name, kind: RecordType) -> Reply {
    let (first, rest) = servers.split_first().ok_or(NetError::NoConnections)?;
    let mut first = pin!(async {
        match first.lookup(name.clone(), kind).await {
            Err(error) if error.is_no_records_found() => Ok(None),
            reply => reply.map(Some),
        }
    });
    let mut rest = Box::pin(ask_in_order(rest, name, kind));
    let reply = match timeout(HEAD_START, &mut first).await {
        Ok(reply) => reply,
        Err(_) => tokio::select! {
            reply = &mut first => reply,
            fallback = &mut rest => return if fallback.is_ok() { fallback } else { first.await },
        },
    };
    match reply {
        Err(fault) => rest.await.or(Err(fault)),
        answer => answer,
    }
}
