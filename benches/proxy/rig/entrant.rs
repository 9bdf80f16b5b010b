//! The programs that are compared. Each has its own defaults and one worker thread, unless `--threads` gives
//! mcring more.

#[derive(Clone, PartialEq)]
pub enum Entrant {
    Mcring,
    Twemproxy,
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
        if [Self::Mcring, Self::Twemproxy, Self::Direct].iter().any(|own| own.name() == name) {
            return Err(format!("{name} is always measured; choose another name"));
        }
        match ["{port}", "{servers}"].iter().find(|&needed| !command.contains(needed)) {
            Some(missing) => Err(format!("the command must contain {missing}")),
            None => Ok(Self::Other { name: name.into(), command: command.into() }),
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Mcring => "mcring",
            Self::Twemproxy => "twemproxy",
            Self::Direct => "direct",
            Self::Other { name, .. } => name,
        }
    }
}
