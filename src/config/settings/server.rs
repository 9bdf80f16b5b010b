//! One entry in a pool's list of servers.

use super::address::{Address, bare};
use crate::placement::Member;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ServerConfig {
    /// The `name`, or else the address as written.
    pub label: String,
    pub named: bool,
    pub address: Address,
    pub weight: f64,
    pub zone: Option<String>,
}

impl ServerConfig {
    /// A server with no name, whose address was written as `written`.
    pub(in crate::config) fn unnamed(written: &str, address: Address, weight: f64) -> Self {
        Self { label: bare(written).to_owned(), named: false, address, weight, zone: None }
    }

    /// Reads `ADDRESS` or `ADDRESS=WEIGHT`.
    pub(in crate::config) fn from_flag(text: &str) -> Result<Self, String> {
        let (written, weight) = text.rsplit_once('=').unwrap_or((text, "1"));
        let address = written.parse()?;
        let weight = weight
            .trim()
            .parse()
            .map_err(|_| format!("the weight of {address} must be a number, as in {address}=2"))?;
        Ok(Self::unnamed(written, address, weight))
    }

    pub fn member(&self) -> Member<'_> {
        let endpoint = match &self.address {
            _ if self.named => None,
            Address::Tcp { host, port } => Some((host.as_str(), Some(*port))),
            Address::Unix(path) => path.to_str().map(|path| (path, None)),
        };
        Member { label: &self.label, endpoint, weight: self.weight }
    }
}
