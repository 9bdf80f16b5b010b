//! The programs that are compared. Each has its own defaults and one worker thread, unless `--threads` gives
//! mcring more.

use crate::load::{Link, Shape};

#[derive(Clone, PartialEq)]
pub enum Entrant {
    Mcring,
    Twemproxy,
    /// The proxy that is built into memcached.
    Mcproxy,
    /// One memcached in the proxy's place: what merely answering the clients costs.
    Direct,
    Other {
        name: String,
        command: String,
    },
}

impl Entrant {
    pub fn parse_other(text: &str) -> Result<Self, String> {
        let (name, command) = text.split_once('=').ok_or("expected NAME=COMMAND")?;
        if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c)) {
            return Err("a name is made of letters, digits, '-', '_' and '.'".into());
        }
        if [Self::Mcring, Self::Twemproxy, Self::Mcproxy, Self::Direct]
            .iter()
            .any(|own| own.name() == name)
        {
            return Err(format!("{name} is always measured; choose another name"));
        }
        match ["{port}", "{servers}"].iter().find(|&needed| !command.contains(needed)) {
            Some(missing) => Err(format!("the command must contain {missing}")),
            None => Ok(Self::Other { name: name.into(), command: command.into() }),
        }
    }

    /// twemproxy has neither TLS nor the meta protocol, and another's command is given no certificate.
    pub fn can_serve(&self, shape: Shape) -> bool {
        match self {
            Self::Twemproxy => !shape.is_meta && shape.link != Link::Tls,
            Self::Other { .. } => shape.link != Link::Tls,
            Self::Mcring | Self::Mcproxy | Self::Direct => true,
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Mcring => "mcring",
            Self::Twemproxy => "twemproxy",
            Self::Mcproxy => "mcproxy",
            Self::Direct => "direct",
            Self::Other { name, .. } => name,
        }
    }
}
