//! Puts one question to a list of name servers.
//!
//! They are asked in order, because they can differ: a public one that is listed as a fallback denies
//! every private name, and may well be the quicker.

use std::{net::SocketAddr, pin::pin, time::Duration};

use hickory_resolver::{
    net::NetError,
    proto::rr::{
        Name, RecordType,
        domain::usage::{INVALID, LOCALHOST, ONION},
    },
};
use tokio::time::timeout;

use super::{
    exchange::{Exchange, Question, Record, Reply},
    name_server::NameServer,
};

/// How long a name server may be silent before the next is asked as well.
const HEAD_START: Duration = Duration::from_secs(1);
/// Aliases may lead in a circle.
const MAX_ALIASES: usize = 8;

pub(super) struct NameServers(Vec<NameServer>);

impl NameServers {
    pub fn new(addresses: &[SocketAddr], edns: bool) -> Self {
        Self(addresses.iter().map(|&address| NameServer::new(Exchange { address, edns })).collect())
    }

    /// All of a name's records of one kind, which may be none, and how long they last. An error is a
    /// fault, and says nothing of the name.
    pub async fn ask(
        &self,
        name: &Name,
        kind: RecordType,
    ) -> Result<(Vec<Record>, Duration), NetError> {
        let (mut question, mut ttl) = (Question { name: name.clone(), kind }, Duration::MAX);
        for _ in 0..MAX_ALIASES {
            // RFC 6761 and RFC 7686 keep these names out of DNS.
            if [&*INVALID, &*LOCALHOST, &*ONION].iter().any(|zone| zone.zone_of(&question.name)) {
                break;
            }
            let reply = ask_in_order(&self.0, &question).await?;
            ttl = ttl.min(reply.ttl);
            match reply.alias {
                Some(alias) if reply.records.is_empty() => question.name = alias,
                _ => return Ok((reply.records.into_iter().collect(), ttl)),
            }
        }
        Ok((Vec::new(), ttl))
    }
}

/// If all fail, the fault is that of the first.
async fn ask_in_order(servers: &[NameServer], question: &Question) -> Result<Reply, NetError> {
    let (server, rest) = servers.split_first().ok_or(NetError::NoConnections)?;
    let mut first = pin!(server.exchange.over_udp(question));
    let mut rest = Box::pin(ask_in_order(rest, question));
    let reply = match timeout(HEAD_START, &mut first).await {
        Ok(reply) => reply,
        Err(_) => tokio::select! {
            reply = &mut first => reply,
            fallback = &mut rest => return match fallback {
                Err(_) => server.complete(question, first.await?).await,
                answer => answer,
            },
        },
    };
    // A name server that has spoken keeps its turn for as long as completing its reply takes.
    match async { server.complete(question, reply?).await }.await {
        Err(fault) => rest.await.or(Err(fault)),
        answer => answer,
    }
}
