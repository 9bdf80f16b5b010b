//! What `/etc/hosts` and `/etc/resolv.conf` said at one moment. Either may be missing.

use std::{
    collections::HashMap,
    fs, io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use hickory_resolver::{config::ResolverConfig, proto::rr::Name, system_conf::parse_resolv_conf};

use super::name_servers::NameServers;

const DNS_PORT: u16 = 53;

pub(super) struct System {
    files: [String; 2],
    hosts: HashMap<String, Vec<IpAddr>>,
    search: Vec<Name>,
    ndots: usize,
    pub dns: NameServers,
}

impl System {
    /// Returns `known` if the files are as they were. Any `name_servers` replace the system's.
    pub fn read(known: Option<Arc<Self>>, name_servers: &[SocketAddr]) -> Arc<Self> {
        let files = ["/etc/hosts", "/etc/resolv.conf"]
            .map(|path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned());
        known
            .filter(|known| known.files == files)
            .unwrap_or_else(|| Arc::new(Self::parse(files, name_servers)))
    }

    fn parse(files: [String; 2], name_servers: &[SocketAddr]) -> Self {
        let [hosts, resolv_conf] = &files;
        // A file that names no server means this host, and its search domains still count.
        let (config, options) = parse_resolv_conf(resolv_conf)
            .or_else(|_| parse_resolv_conf(format!("nameserver 127.0.0.1\n{resolv_conf}")))
            .unwrap_or_else(|_| {
                (ResolverConfig::from_name_servers(Vec::new()), Default::default())
            });
        let listed: Vec<_> =
            config.name_servers.iter().map(|server| (server.ip, DNS_PORT).into()).collect();
        let search = match config.search.is_empty() {
            true => config.domain.iter().cloned().collect(),
            false => config.search.clone(),
        };
        let name_servers = if name_servers.is_empty() { &listed } else { name_servers };
        let dns = NameServers::new(name_servers, options.edns0);
        Self { hosts: parse_hosts(hosts), search, ndots: options.ndots, dns, files }
    }

    /// What the hosts file has for a name in lower case.
    pub fn listed(&self, host: &str) -> &[IpAddr] {
        self.hosts.get(host).map_or(&[], Vec::as_slice)
    }

    /// The full names that `name` may stand for, in the order to try them.
    pub fn spellings(&self, name: &str) -> io::Result<Vec<Name>> {
        let mut bare = Name::from_ascii(name).map_err(io::Error::other)?;
        let domains = if bare.is_fqdn() { &[] } else { &self.search[..] };
        let mut spellings: Vec<_> =
            domains.iter().filter_map(|domain| bare.clone().append_domain(domain).ok()).collect();
        bare.set_fqdn(true);
        let position = if name.matches('.').count() >= self.ndots { 0 } else { spellings.len() };
        spellings.insert(position, bare);
        Ok(spellings)
    }
}

fn parse_hosts(text: &str) -> HashMap<String, Vec<IpAddr>> {
    let mut hosts = HashMap::<_, Vec<_>>::new();
    for line in text.lines() {
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        let Some(Ok(ip)) = words.next().map(str::parse) else { continue };
        for name in words {
            hosts.entry(name.trim_end_matches('.').to_ascii_lowercase()).or_default().push(ip);
        }
    }
    hosts
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spellings(resolv_conf: &str, name: &str) -> Vec<String> {
        let system = System::parse([String::new(), resolv_conf.into()], &[]);
        system.spellings(name).unwrap().iter().map(Name::to_ascii).collect()
    }

    #[test]
    fn ndots_decides_whether_search_domains_come_first() {
        let conf = "search a.example b.example\noptions ndots:2";
        assert_eq!(spellings(conf, "x.y"), ["x.y.a.example.", "x.y.b.example.", "x.y."]);
        assert_eq!(spellings(conf, "x.y.z"), ["x.y.z.", "x.y.z.a.example.", "x.y.z.b.example."]);
        assert_eq!(spellings(conf, "x."), ["x."]);
    }

    #[test]
    fn hosts_file_has_aliases_comments_and_bad_lines() {
        let hosts = parse_hosts("127.0.0.2\tOne two. # three\r\nnonsense four\n\n::1 one\n");
        let [four, six] = ["127.0.0.2", "::1"].map(|ip| ip.parse().unwrap());
        let expected = [("one".into(), vec![four, six]), ("two".into(), vec![four])];
        assert_eq!(hosts, HashMap::from(expected));
    }
}
