//! One copy of a fleet's notice, as a server holds it.

use serde::{Deserialize, Serialize};

use super::{
    Description, Flaw, Id, List, Plan, ProxyGroup,
    format::{read_json, write_json},
};

pub(super) const MAX_LISTS: usize = 4096;
pub(super) const MAX_PROPOSALS: usize = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    /// The id of the server that this copy is on, by which a proxy with another address for it knows it.
    pub server: Id,
    pub plan: Plan,
    #[serde(rename = "wishes")]
    pub proposals: Vec<Proposal>,
    pub lists: Vec<List>,
}

/// A layout that some proxy's file has, and that is not in force.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Proposal {
    pub layout: Description,
    /// The fleet has gone on without those proxies, and no edit waits for them.
    pub behind: bool,
}

impl Notice {
    pub fn parse(item: &[u8]) -> Result<Self, Flaw> {
        let notice: Self = read_json("notice", item)?;
        if notice.lists.len() > MAX_LISTS || notice.proposals.len() > MAX_PROPOSALS {
            return Err(Flaw::TooLarge);
        }
        if notice.plan.is_sound() { Ok(notice) } else { Err(Flaw::Damaged) }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        write_json("notice", self)
    }
}

impl Proposal {
    pub fn group(&self) -> ProxyGroup {
        ProxyGroup { layout: self.layout.id, is_behind: self.behind }
    }
}
