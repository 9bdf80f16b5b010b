//! Addresses as people write them. Nothing here resolves a name.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::PathBuf,
    str::FromStr,
};

use crate::config::error::clip;

pub(crate) const MEMCACHED_PORT: u16 = 11211;
pub(crate) const ADMIN_PORT: u16 = 9211;
/// What fits in a Linux `sockaddr_un`.
const MAX_SOCKET_PATH: usize = 107;
/// The longest host name and port. Messages quote an address, so it must be short.
const MAX_ADDRESS: usize = 260;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Address {
    /// `host` is a name or an IP address, without brackets.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
}

impl Address {
    /// Parses the address of an admin port, where a port left out is not memcached's.
    pub fn parse_admin(text: &str) -> Result<Self, String> {
        Self::parse(text, ADMIN_PORT)
    }

    pub(in crate::config) fn parse(text: &str, default_port: u16) -> Result<Self, String> {
        let text = bare(text);
        if let Some(path) = text.strip_prefix("unix://").or(text.strip_prefix("unix:")) {
            return socket(path);
        }
        if text.starts_with('/') {
            return socket(text);
        }
        if text.contains('@') {
            return Err(
                "an address cannot hold credentials; put them in the pool's server_auth table"
                    .into(),
            );
        }
        let (host, port) = split(text)
            .map_err(|advice| format!("{:?} is not an address; {advice}", clip(text)))?;
        Ok(Self::Tcp { host: host.to_owned(), port: port.unwrap_or(default_port) })
    }

    /// Whether only this machine can reach the address.
    pub(in crate::config) fn is_local(&self) -> bool {
        self.ip().map_or(matches!(self, Self::Unix(_)), |ip| ip.is_loopback())
    }

    /// One spelling for all that certainly mean the same endpoint.
    pub(crate) fn canonical(&self) -> Self {
        match self {
            Self::Tcp { host, port } => {
                let host = self.ip().map_or_else(|| host.to_ascii_lowercase(), |ip| ip.to_string());
                Self::Tcp { host, port: *port }
            }
            Self::Unix(_) => self.clone(),
        }
    }

    /// Whether a listener on this address certainly receives the connections made to `target`.
    pub fn accepts(&self, target: &Self) -> bool {
        match (self, target) {
            (Self::Tcp { port, .. }, Self::Tcp { port: other, .. })
                if port != other || *port == 0 =>
            {
                false
            }
            _ => match (self.ip(), target.ip()) {
                (Some(own), Some(ip)) if own.is_unspecified() => {
                    (own.is_ipv6() || ip.is_ipv4()) && (ip.is_loopback() || ip.is_unspecified())
                }
                _ => self.canonical() == target.canonical(),
            },
        }
    }

    fn ip(&self) -> Option<IpAddr> {
        match self {
            Self::Tcp { host, .. } if host.eq_ignore_ascii_case("localhost") => {
                Some(Ipv4Addr::LOCALHOST.into())
            }
            Self::Tcp { host, .. } => host.parse().ok().map(|ip: IpAddr| ip.to_canonical()),
            Self::Unix(_) => None,
        }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, MEMCACHED_PORT)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            // Two slashes straight after the colon would read back as a URL's.
            Self::Unix(path) if path.as_os_str().as_encoded_bytes().starts_with(b"//") => {
                write!(f, "unix://{}", path.display())
            }
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// The address without what only decorates it: spaces around it, and a URL's scheme and closing slash.
pub(crate) fn bare(text: &str) -> &str {
    let text = text.trim();
    match text.split_once("://") {
        Some((scheme, rest))
            if ["tcp", "memcache", "memcached"].contains(&&*scheme.to_ascii_lowercase()) =>
        {
            rest.strip_suffix('/').unwrap_or(rest)
        }
        _ => text,
    }
}

pub(crate) fn is_host_name(host: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let host = host.strip_suffix('.').unwrap_or(host);
    // Digits and dots alone are a mistyped IP address.
    host.len() <= 253
        && host.split('.').all(is_label)
        && !host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
}

fn socket(path: &str) -> Result<Address, String> {
    let path = path.trim_end();
    if path.is_empty() || path.len() > MAX_SOCKET_PATH || path.contains(char::is_control) {
        return Err(format!(
            "a socket's path is 1 to {MAX_SOCKET_PATH} printable bytes, as in \"unix:/run/mc.sock\""
        ));
    }
    Ok(Address::Unix(path.into()))
}

/// The host and the port, if there is one; or else advice.
fn split(text: &str) -> Result<(&str, Option<u16>), String> {
    const FORMS: &str = "write host:port, [IPv6]:port or unix:/path";
    let port = |digits: &str| match digits.parse() {
        Ok(port) if !digits.starts_with('+') => Ok(Some(port)),
        _ => Err("the port must be a number up to 65535".to_owned()),
    };
    if text.len() > MAX_ADDRESS {
        return Err("it is too long".into());
    }
    if let Some((host, rest)) = text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        return match (host.parse::<Ipv6Addr>(), rest.strip_prefix(':')) {
            (Ok(_), Some(digits)) => Ok((host, port(digits)?)),
            (Ok(_), None) if rest.is_empty() => Ok((host, None)),
            _ => Err(FORMS.into()),
        };
    }
    if text.contains('/') {
        return Err(FORMS.into());
    }
    if text.contains(',') {
        return Err("give each address as a string of its own".into());
    }
    if text.contains("::") || text.parse::<Ipv6Addr>().is_ok() {
        return Err("put an IPv6 address in brackets, as in \"[::1]:11211\"".into());
    }
    let is_host = |host: &str| is_host_name(host) || host.parse::<Ipv4Addr>().is_ok();
    match text.split(':').collect::<Vec<_>>()[..] {
        [host] if is_host(host) => Ok((host, None)),
        [host, digits] if is_host(host) => Ok((host, port(digits)?)),
        [digits] | ["" | "*", digits] if port(digits).is_ok() => Err(format!(
            "add a host, as in \"127.0.0.1:{digits}\" (or 0.0.0.0 to listen on every interface)"
        )),
        [host, digits, rest]
            if is_host(host) && rest.starts_with(|first: char| first.is_ascii_digit()) =>
        {
            let (weight, name) = rest.split_once(' ').unwrap_or((rest, ""));
            let name = if name.is_empty() {
                String::new()
            } else {
                format!(", name = {:?}", clip(name.trim()))
            };
            Err(format!(
                "for twemproxy's host:port:weight write {{ address = \"{host}:{digits}\", weight = {weight}{name} }}, \
                 or convert the whole file with `mcring import`"
            ))
        }
        _ => Err(FORMS.into()),
    }
}
