//! One of mcrouter's servers, and how its address is written.

use std::{fmt, rc::Rc};

use crate::config::{
    Address,
    error::{Result, clip},
    import::mcrouter::{json::Line, syntax::TEMPLATE},
    settings::is_host_name,
};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Endpoint {
    Address(Address),
    /// A name whose SRV records list any number of servers.
    Srv(String),
}

/// One entry in a pool's list.
pub(crate) struct Server {
    /// The same for every entry that means this endpoint. It counts up as endpoints are met.
    pub id: usize,
    pub endpoint: Endpoint,
    pub pool: Rc<str>,
    pub line: Line,
    pub tls: bool,
    /// In milliseconds.
    pub timeout: Option<i64>,
    pub keeps_routing_prefix: bool,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Srv(name) => f.write_str(name),
        }
    }
}

impl Server {
    /// Whether each host that runs the file has a server of its own at this address.
    pub fn is_local(&self) -> bool {
        matches!(&self.endpoint, Endpoint::Address(address) if address.is_local())
    }

    pub fn is_discovered(&self) -> bool {
        matches!(self.endpoint, Endpoint::Srv(_))
    }
}

/// The endpoint that `text` begins with, and the options that follow it.
pub(super) fn parse_endpoint(text: &str) -> Result<(Endpoint, Vec<&str>), String> {
    if text.contains(['$', '<', '{']) {
        return Err(TEMPLATE.into());
    }
    if let Some(name) = text.strip_prefix("dnssrv:") {
        return match is_host_name(name) {
            true => Ok((Endpoint::Srv(name.into()), Vec::new())),
            false => Err("expected a DNS name after \"dnssrv:\"".into()),
        };
    }
    // The address ends at its second colon, not counting those of an IPv6 address.
    let host = text.find(']').unwrap_or(0);
    let mut colons =
        text.match_indices(':').map(|(offset, _)| offset).filter(|&offset| offset >= host);
    if colons.next().is_none() {
        return Err(format!(
            "server {:?} has no port; write host:port, or fill in the template",
            clip(text)
        ));
    }
    let (address, options) = text.split_at(colons.next().unwrap_or(text.len()));
    // mcrouter allows brackets around any host.
    let plain = address.replace(['[', ']'], "");
    match address.parse().or_else(|cause| plain.parse().map_err(|_: String| cause))? {
        Address::Tcp { port: 0, .. } => {
            Err("this server has port 0; give the port that it listens on".into())
        }
        address => Ok((Endpoint::Address(address), options.split(':').skip(1).take(3).collect())),
    }
}
