//! The list of nodes that the configuration endpoint of an ElastiCache or Memorystore cluster gives.
//!
//! ```text
//! CONFIG cluster 0 LENGTH\r\n     or, for the older key, VALUE AmazonElastiCache:cluster 0 LENGTH\r\n
//! VERSION\n
//! HOST|IP|PORT HOST|IP|PORT\n     LENGTH counts these two lines
//! \r\n
//! END\r\n                         not awaited, since Google's own client does without it
//! ```
//!
//! A list is taken whole or not at all, as one node fewer would move keys. No error quotes the endpoint, which
//! might echo a password.

use std::{collections::HashSet, fmt, net::IpAddr};

use super::greeting::{FULL, Greeting, WANTS_LOGIN};
use crate::protocol::{
    CRLF,
    words::{Words, digits},
};

pub const MAX_NODES: usize = 1000;
const MAX_HEADER: usize = 256;
const MAX_LIST: usize = 256 * 1024;
/// So many bytes are enough for [`parse`] to decide.
pub const MAX_REPLY: usize = MAX_HEADER + MAX_LIST + CRLF.len();

const STRANGE: &str = "the answer is not a list of nodes";
const EMPTY: &str = "the list of nodes is empty";

#[derive(Clone, Copy)]
pub enum Question {
    Config,
    /// For engines before 1.4.14, which keep the list in an ordinary item.
    OlderKey,
}

#[derive(Debug, PartialEq)]
pub enum Reply {
    Incomplete,
    /// The server lacks the command, or the older key.
    Unknown,
    List(NodeList),
}

#[derive(Clone, Debug, PartialEq)]
pub struct NodeList {
    /// It rises when the cluster changes.
    pub version: u64,
    /// In the endpoint's order. There is at least one, and no two have the same host and port.
    pub nodes: Vec<Node>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    pub host: Host,
    pub port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    /// With no final dot, and with the address that it has now if the list gives that.
    Name(String, Option<IpAddr>),
    /// Memorystore's nodes have no names.
    Ip(IpAddr),
}

impl Question {
    pub fn request(self) -> &'static [u8] {
        match self {
            Self::Config => b"config get cluster\r\n",
            Self::OlderKey => b"get AmazonElastiCache:cluster\r\n",
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name, _) => name.fmt(f),
            Self::Ip(ip) => ip.fmt(f),
        }
    }
}

/// Reads all that has arrived in reply to `question`.
pub fn parse(question: Question, bytes: &[u8]) -> Result<Reply, String> {
    let Some(end) = bytes.iter().take(MAX_HEADER).position(|&byte| byte == b'\n') else {
        return if bytes.len() < MAX_HEADER { Ok(Reply::Incomplete) } else { Err(STRANGE.into()) };
    };
    let (header, rest) = bytes.split_at(end + 1);
    let length = match (question, Words::new(header.trim_ascii_end()).fields()) {
        (Question::Config, ([b"CONFIG", b"cluster", _, length], 4))
        | (Question::OlderKey, ([b"VALUE", b"AmazonElastiCache:cluster", _, length], 4)) => {
            digits(length).ok_or(STRANGE)?
        }
        (_, ([b"ERROR", ..], 1)) | (Question::OlderKey, ([b"END", ..], 1)) => {
            return Ok(Reply::Unknown);
        }
        (Question::Config, ([b"END", ..], 1)) => return Err(EMPTY.into()),
        (_, ([b"CLIENT_ERROR", b"unauthenticated", ..], _)) => return Err(WANTS_LOGIN.into()),
        _ if Greeting::of(header) == Greeting::Full => return Err(FULL.into()),
        _ => return Err(STRANGE.into()),
    };
    let Some(length) = usize::try_from(length).ok().filter(|&length| length <= MAX_LIST) else {
        return Err(format!("the list of nodes is longer than {} KiB", MAX_LIST / 1024));
    };
    let Some(block) = rest.get(..length + CRLF.len()) else { return Ok(Reply::Incomplete) };
    let text = block.strip_suffix(CRLF).ok_or("the list of nodes is not as long as it says")?;
    list(str::from_utf8(text).map_err(|_| STRANGE)?).map(Reply::List)
}

fn list(text: &str) -> Result<NodeList, String> {
    let mut lines = text.trim_ascii_end().lines();
    let version = digits(lines.next().ok_or(EMPTY)?.trim_ascii().as_bytes());
    let version = version.ok_or("the list of nodes does not begin with its version")?;
    let entries = lines.next().ok_or(EMPTY)?.split_ascii_whitespace();
    if lines.next().is_some() {
        return Err("the list of nodes has more than two lines".into());
    }
    let (mut nodes, mut seen) = (Vec::new(), HashSet::new());
    for (number, entry) in (1..).zip(entries) {
        if number > MAX_NODES {
            return Err(format!("the list has more than {MAX_NODES} nodes"));
        }
        let node = node(entry).map_err(|flaw| format!("node {number} of the list {flaw}"))?;
        if !seen.insert((node.host.to_string().to_ascii_lowercase(), node.port)) {
            return Err(format!("node {number} of the list repeats an earlier one"));
        }
        nodes.push(node);
    }
    Ok(NodeList { version, nodes })
}

fn node(entry: &str) -> Result<Node, &'static str> {
    let [host, address, port] = entry.splitn(4, '|').collect::<Vec<_>>()[..] else {
        return Err("is not of the form host|ip|port");
    };
    let port = digits(port.as_bytes()).and_then(|port| u16::try_from(port).ok());
    let port = port.filter(|&port| port != 0).ok_or("has an invalid port")?;
    let address = match ip(address)? {
        // A cluster with TLS gives host names in place of addresses.
        None if !address.is_empty() && name(address).is_none() => {
            return Err("has an invalid IP address");
        }
        address => address,
    };
    let host = match ip(host)? {
        Some(ip) => Host::Ip(address.unwrap_or(ip)),
        None => Host::Name(name(host).ok_or("has an invalid host name")?.into(), address),
    };
    Ok(Node { host, port })
}

/// `None` if `text` is no IP address at all.
fn ip(text: &str) -> Result<Option<IpAddr>, &'static str> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    let Ok(ip) = bare.parse().map(|ip: IpAddr| ip.to_canonical()) else { return Ok(None) };
    let is_special = match ip {
        IpAddr::V4(ip) => ip.is_broadcast() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    };
    match is_special || ip.is_unspecified() || ip.is_multicast() {
        true => Err("has an IP address that no node can have"),
        false => Ok(Some(ip)),
    }
}

/// A name that, with a port after it, can be read as nothing else: neither as an IP address nor as `unix:PATH`.
fn name(text: &str) -> Option<&str> {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_spelt = name.chars().all(|it| it.is_ascii_alphanumeric() || "-_.".contains(it));
    let fits = name.len() <= 253 && name.split('.').all(|label| matches!(label.len(), 1..=63));
    let has_letter = name.contains(|it: char| it.is_ascii_alphabetic());
    (is_spelt && fits && has_letter && !name.eq_ignore_ascii_case("unix")).then_some(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn framed(text: &str) -> String {
        format!("CONFIG cluster 0 {}\r\n{text}\r\nEND\r\n", text.len())
    }

    fn read(reply: &str) -> Result<Reply, String> {
        parse(Question::Config, reply.as_bytes())
    }

    fn hosts(entries: &str) -> Vec<Host> {
        match read(&framed(&format!("1\n{entries}\n"))) {
            Ok(Reply::List(list)) => list.nodes.into_iter().map(|node| node.host).collect(),
            other => panic!("{entries}: {other:?}"),
        }
    }

    fn named(name: &str, ip: &str) -> Host {
        Host::Name(name.into(), ip.parse().ok())
    }

    #[track_caller]
    fn assert_refused(reply: &str, cause: &str) {
        let outcome = read(reply);
        assert!(outcome.as_ref().is_err_and(|it| it.contains(cause)), "{reply:.80}: {outcome:?}");
    }

    #[test]
    fn both_replies_give_the_version_and_the_nodes_in_their_order() {
        let block =
            " 0 59\r\n12\nShop.2.example|127.0.0.2|11211 a.example|127.0.0.1|7000\n\r\nEND\r\n";
        let nodes = vec![
            Node { host: named("Shop.2.example", "127.0.0.2"), port: 11211 },
            Node { host: named("a.example", "127.0.0.1"), port: 7000 },
        ];
        let expected = Ok(Reply::List(NodeList { version: 12, nodes }));
        assert_eq!(read(&format!("CONFIG cluster{block}")), expected);
        let older = format!("VALUE AmazonElastiCache:cluster{block}");
        assert_eq!(parse(Question::OlderKey, older.as_bytes()), expected);
        assert_refused(&older, STRANGE);
    }

    #[test]
    fn list_is_complete_with_its_block_and_never_sooner() {
        let reply = framed("3\na.example||11211 b.example||11211\n");
        let complete = reply.len() - "END\r\n".len();
        for cut in 0..complete {
            assert_eq!(read(&reply[..cut]), Ok(Reply::Incomplete));
        }
        assert!(matches!(read(&reply[..complete]), Ok(Reply::List(_))));
    }

    #[test]
    fn line_ends_and_spaces_may_vary() {
        let plain = read(&framed("3\na||1 b||2\n"));
        for text in ["3\r\na||1 b||2\r\n", "3\na||1  b||2 \n", "3\na||1 b||2"] {
            assert_eq!(read(&framed(text)), plain);
        }
    }

    #[test]
    fn node_may_lack_its_address_or_its_name() {
        assert_eq!(hosts("a.example||1 a.example.|a.example|2"), vec![named("a.example", ""); 2]);
        assert_eq!(hosts("a.example|::1|1 a.example|[::1]|2"), vec![named("a.example", "::1"); 2]);
        let nameless = hosts("127.0.0.5|127.0.0.5|1 127.0.0.5||2 ::ffff:127.0.0.5||3");
        assert_eq!(nameless, vec![Host::Ip([127, 0, 0, 5].into()); 3]);
    }

    #[test]
    fn one_bad_node_spoils_the_list() {
        let long = format!("{}.example||1", "a".repeat(64));
        let cases = [
            ("form", &["b", "b|1", "b||1|1"][..]),
            ("port", &["b||0", "b||65536", "b||+1", "b||"]),
            (
                "host name",
                &["||1", "unix||1", "/run/mc||1", "b..c||1", "1.2.3||1", "\x1b||1", &long],
            ),
            ("invalid IP", &["b|127.0.0.256|1", "b|unix:/run/mc|1"]),
            ("no node can have", &["b|0.0.0.0|1", "::||1", "b|224.0.0.1|1", "b|fe80::1|1"]),
            ("repeats", &["A.|127.0.0.1|1"]),
        ];
        for (cause, entries) in cases {
            for entry in entries {
                let reply = framed(&format!("1\na||1 {entry}\n"));
                assert_refused(&reply, "node 2 of the list");
                assert_refused(&reply, cause);
            }
        }
    }

    #[test]
    fn other_answers_are_refused_with_their_cause() {
        for text in ["", "4\n", "4\n \n"] {
            assert_refused(&framed(text), EMPTY);
        }
        assert_refused("END\r\n", EMPTY);
        assert_refused(&framed("a||1\n"), "its version");
        assert_refused(&framed("1\na||1\nb||1\n"), "two lines");
        assert_refused("CONFIG cluster 0 7\r\n1\na||11211\n\r\nEND\r\n", "not as long");
        assert_refused("CLIENT_ERROR unauthenticated\r\n", "server_auth");
        assert_refused("ERROR Too many open connections\r\n", "full");
        assert_refused("HTTP/1.1 400 Bad Request\r\n", STRANGE);
    }

    #[test]
    fn plain_memcached_knows_neither_question() {
        assert_eq!(read("ERROR\r\n"), Ok(Reply::Unknown));
        assert_eq!(parse(Question::OlderKey, b"END\r\n"), Ok(Reply::Unknown));
    }

    #[test]
    fn sizes_are_limited() {
        assert_refused(&"x".repeat(MAX_HEADER), STRANGE);
        assert_refused(&format!("CONFIG cluster 0 {}\r\n", u64::MAX), "longer than 256 KiB");
        let entries = |count| String::from_iter((1..=count).map(|port| format!("a||{port} ")));
        assert_eq!(hosts(&entries(MAX_NODES)).len(), MAX_NODES);
        assert_refused(&framed(&format!("1\n{}\n", entries(MAX_NODES + 1))), "more than 1000");
    }
}
