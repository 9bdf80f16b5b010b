//! One DNS question and its reply, over UDP or over TCP.
//!
//! hickory's own client is not used, because it discards a datagram that ends in mid-record and does
//! not say whether a reply came over TCP.

use std::{
    collections::BTreeSet,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use hickory_resolver::{
    net::{DnsError, NetError},
    proto::{
        op::{Edns, Header, Message, MessageType, Query, ResponseCode},
        rr::{self, DNSClass, Name, RData, RecordType},
        serialize::binary::{BinDecodable, BinDecoder},
    },
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
    time::timeout,
};

/// No request waits for a look-up, so a slow name server is given longer than is usual.
const TIMEOUT: Duration = Duration::from_secs(8);
/// How long each datagram is waited for before the next is sent.
const RESEND_AFTER: [Duration; 3] =
    [Duration::from_millis(333), Duration::from_millis(333), TIMEOUT];
/// The size that passes ordinary networks without being fragmented.
const EDNS_PAYLOAD: u16 = 1232;
/// A longer datagram reads as one that was truncated.
const MAX_DATAGRAM: usize = 4096;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Question {
    pub name: Name,
    pub kind: RecordType,
}

/// What mcring uses of a record. It has no SRV weight, which may differ in each reply.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Record {
    Address(IpAddr),
    /// `host` is in lower case, with no final dot.
    Service {
        priority: u16,
        host: String,
        port: u16,
    },
}

#[derive(Debug, PartialEq)]
pub(super) struct Reply {
    pub records: BTreeSet<Record>,
    pub ttl: Duration,
    /// The name that the one asked for is an alias of.
    pub alias: Option<Name>,
    /// There are more records than these.
    pub truncated: bool,
}

/// Where questions go. An error is a fault, and says nothing of the name.
#[derive(Clone, Copy)]
pub(super) struct Exchange {
    pub address: SocketAddr,
    pub edns: bool,
}

impl Exchange {
    pub async fn over_udp(self, question: &Question) -> Result<Reply, NetError> {
        let (id, request) = self.request(question)?;
        // A new socket has a new random port, which makes a reply hard to forge.
        let any: IpAddr = match self.address {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let socket = UdpSocket::bind((any, 0)).await?;
        let resending = async {
            for wait in RESEND_AFTER {
                socket.send_to(&request, self.address).await?;
                if let Ok(reply) = timeout(wait, self.receive(&socket, id, question)).await {
                    return reply;
                }
            }
            Err(NetError::Timeout)
        };
        timeout(TIMEOUT, resending).await.unwrap_or(Err(NetError::Timeout))
    }

    pub async fn over_tcp(self, question: &Question) -> Result<Reply, NetError> {
        let (id, request) = self.request(question)?;
        let asking = async {
            let mut stream = TcpStream::connect(self.address).await?;
            // One question is a few hundred bytes at most.
            let length = (request.len() as u16).to_be_bytes();
            stream.write_all(&[&length[..], &request].concat()).await?;
            let mut bytes = vec![0; stream.read_u16().await?.into()];
            stream.read_exact(&mut bytes).await?;
            io::Result::Ok(bytes)
        };
        let bytes = timeout(TIMEOUT, asking).await.map_err(|_| NetError::Timeout)??;
        parse(&bytes, id, question).ok_or("the reply is not to the question that was asked")?
    }

    fn request(self, question: &Question) -> Result<(u16, Vec<u8>), NetError> {
        let mut message = Message::query();
        message.metadata.recursion_desired = true;
        message.add_query(question.query());
        if self.edns {
            message.edns.insert(Edns::new()).set_max_payload(EDNS_PAYLOAD);
        }
        Ok((message.metadata.id, message.to_vec()?))
    }

    async fn receive(
        self,
        socket: &UdpSocket,
        id: u16,
        question: &Question,
    ) -> Result<Reply, NetError> {
        let endpoint = |address: SocketAddr| (address.ip().to_canonical(), address.port());
        let mut bytes = vec![0; MAX_DATAGRAM];
        loop {
            let (length, sender) = socket.recv_from(&mut bytes).await?;
            if endpoint(sender) == endpoint(self.address)
                && let Some(reply) = parse(&bytes[..length], id, question)
            {
                return reply;
            }
        }
    }
}

impl Question {
    fn query(&self) -> Query {
        Query::query(self.name.clone(), self.kind)
    }
}

/// `None` if `bytes` are not a reply to this question.
fn parse(bytes: &[u8], id: u16, question: &Question) -> Option<Result<Reply, NetError>> {
    let mut decoder = BinDecoder::new(bytes);
    let Header { metadata, counts } = Header::read(&mut decoder).ok()?;
    if metadata.id != id || metadata.message_type != MessageType::Response {
        return None;
    }
    let is_fault =
        ![ResponseCode::NoError, ResponseCode::NXDomain].contains(&metadata.response_code);
    let is_ours = match counts.queries {
        // Some name servers give bad news in a bare header.
        0 => metadata.truncation || is_fault,
        1 => Query::read(&mut decoder).ok()? == question.query(),
        _ => false,
    };
    if is_fault {
        return is_ours.then(|| Err(DnsError::ResponseCode(metadata.response_code).into()));
    }
    let answers: Vec<_> =
        (0..counts.answers).map_while(|_| rr::Record::read(&mut decoder).ok()).collect();
    let truncated = metadata.truncation || answers.len() < counts.answers.into();
    is_ours.then(|| Ok(reply(&answers, question, truncated)))
}

fn reply(answers: &[rr::Record], question: &Question, truncated: bool) -> Reply {
    let mut name = &question.name;
    for answer in answers {
        if let RData::CNAME(target) = &answer.data
            && answer.name == *name
        {
            name = &target.0;
        }
    }
    let is_wanted = |answer: &&rr::Record| {
        (answer.record_type(), answer.dns_class) == (question.kind, DNSClass::IN)
    };
    let ttl = answers.iter().map(|answer| Duration::from_secs(answer.ttl.into())).min();
    Reply {
        records: answers.iter().filter(is_wanted).filter_map(record).collect(),
        ttl: ttl.unwrap_or(Duration::MAX),
        alias: (*name != question.name).then(|| name.clone()),
        truncated,
    }
}

fn record(answer: &rr::Record) -> Option<Record> {
    match &answer.data {
        RData::SRV(srv) if !srv.target.is_root() && srv.port != 0 => {
            let host = srv.target.to_lowercase().to_ascii().trim_end_matches('.').to_owned();
            Some(Record::Service { priority: srv.priority, host, port: srv.port })
        }
        data => data.ip_addr().map(Record::Address),
    }
}

#[cfg(test)]
mod tests {
    use hickory_resolver::proto::{op::OpCode, rr::rdata::A};
    use proptest::prelude::*;

    use super::*;

    const ID: u16 = 7;

    fn question(name: &str) -> Question {
        Question { name: Name::from_ascii(name).unwrap(), kind: RecordType::A }
    }

    fn three_addresses(question: &Question) -> Vec<u8> {
        let mut message = Message::response(ID, OpCode::Query);
        message.add_query(question.query()).add_answers((1..=3).map(|last| {
            rr::Record::from_rdata(question.name.clone(), 5, RData::A(A::new(127, 0, 0, last)))
        }));
        message.to_vec().unwrap()
    }

    #[test]
    fn reply_that_ends_early_is_never_taken_for_a_whole_one() {
        let question = question("cache.example.");
        let bytes = three_addresses(&question);
        let read = |length| {
            let reply = parse(&bytes[..length], ID, &question)?.unwrap();
            Some((reply.records.len(), reply.truncated))
        };
        assert_eq!(read(bytes.len()), Some((3, false)));
        assert_eq!(read(bytes.len() - 1), Some((2, true)));
        assert!((0..bytes.len()).filter_map(read).all(|(_, truncated)| truncated));
    }

    #[test]
    fn reply_to_another_question_is_ignored() {
        let bytes = three_addresses(&question("cache.example."));
        assert!(parse(&bytes, ID, &question("Cache.Example.")).is_some());
        assert!(parse(&bytes, ID + 1, &question("cache.example.")).is_none());
        assert!(parse(&bytes, ID, &question("other.example.")).is_none());
    }

    #[test]
    fn bare_header_can_truncate_or_refuse_but_cannot_deny_a_name() {
        let read = |flags: u16| {
            let header = [ID, flags, 0, 0, 0, 0].map(u16::to_be_bytes);
            parse(header.as_flattened(), ID, &question("cache.example."))
        };
        assert!(read(0x8200).unwrap().unwrap().truncated);
        assert!(read(0x8005).unwrap().is_err());
        assert!(read(0x8003).is_none());
    }

    proptest! {
        #[test]
        fn damaged_reply_gives_no_more_than_it_held(damage: Vec<(prop::sample::Index, u8)>) {
            let question = question("cache.example.");
            let mut bytes = three_addresses(&question);
            for (index, byte) in damage {
                *index.get_mut(&mut bytes) = byte;
                if let Some(Ok(reply)) = parse(&bytes, ID, &question) {
                    prop_assert!(reply.records.len() <= 3);
                }
            }
        }
    }
}
