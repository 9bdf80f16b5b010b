//! What a cluster's configuration endpoint answers.

use std::collections::HashSet;

use super::{Stream, however_split, stretched};
use crate::{
    config::Address,
    protocol::cluster::{self, MAX_NODES, MAX_REPLY, NodeList, Question, Reply},
};

/// A list that is accepted names distinct TCP servers, each as a file could, however the reply is split.
pub fn cluster(input: &[u8]) {
    let input = stretched(input);
    // Few mutations keep the length right, so the input is also tried as the list inside a sound frame.
    let header = format!("CONFIG cluster 0 {}\r\n", input.len());
    let framed = [header.as_bytes(), &input, b"\r\nEND\r\n"].concat();
    for (question, reply) in
        [(Question::Config, &*input), (Question::OlderKey, &input), (Question::Config, &framed)]
    {
        match however_split(reply, |stream| read(question, stream)) {
            Ok(Reply::List(list)) => check(&list),
            Ok(_) => {}
            Err(cause) => assert!(cause.len() < 100 && !cause.contains(char::is_control)),
        }
    }
}

fn read(question: Question, mut stream: Stream<'_>) -> Result<Reply, String> {
    loop {
        let reply = cluster::parse(question, stream.unread());
        if reply != Ok(Reply::Incomplete) || !stream.wait(0, MAX_REPLY - 1) {
            return reply;
        }
    }
}

fn check(list: &NodeList) {
    assert!((1..=MAX_NODES).contains(&list.nodes.len()));
    let mut seen = HashSet::new();
    for node in &list.nodes {
        let address = Address::Tcp { host: node.host.to_string(), port: node.port };
        assert_eq!(address.to_string().parse().as_ref(), Ok(&address));
        assert!(node.port != 0 && seen.insert(address.to_string().to_ascii_lowercase()));
    }
}
