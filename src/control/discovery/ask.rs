//! Asks for a cluster's list of nodes, on a connection that is opened for that and then closed.

use std::{io, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use humantime::format_duration;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{sleep, timeout},
};

use crate::{
    control::environment::Connect,
    net::{Connection, Endpoint},
    protocol::cluster::{self, MAX_REPLY, NodeList, Question, Reply},
};

/// The head start that each address has on the next.
const HEAD_START: Duration = Duration::from_millis(250);
const MOST_ADDRESSES: u32 = 4;
const NO_CLUSTER: &str = "it knows neither `config get cluster` nor the key AmazonElastiCache:cluster; \
                          give the cluster's configuration endpoint, or list plain servers under servers";

pub struct Asker<'a> {
    pub connect: &'a Connect,
    /// Each is put only if the one before is unknown.
    pub questions: &'a [Question],
    /// For one address, from dialling to the last byte.
    pub patience: Duration,
}

impl Asker<'_> {
    /// The first list that any of a few `endpoints` gives and `check` passes, or else the most telling failure.
    pub async fn first(
        &self,
        mut endpoints: Vec<Arc<Endpoint>>,
        check: impl Fn(NodeList) -> io::Result<NodeList>,
    ) -> io::Result<NodeList> {
        // A fleet spreads its questions, and no proxy is tied to a node that lags.
        fastrand::shuffle(&mut endpoints);
        let attempt = async |(turn, endpoint)| {
            sleep(HEAD_START * turn).await;
            let Ok(answer) = timeout(self.patience, self.ask(endpoint)).await else {
                let cause = format!("no complete answer within {}", format_duration(self.patience));
                return Err(io::Error::new(io::ErrorKind::TimedOut, cause));
            };
            check(answer?)
        };
        let mut attempts: FuturesUnordered<_> =
            (0..MOST_ADDRESSES).zip(endpoints).map(&attempt).collect();
        let mut failure = None::<io::Error>;
        while let Some(outcome) = attempts.next().await {
            let Err(error) = outcome else { return outcome };
            // What one address has said tells more than that another cannot be reached.
            failure = failure.filter(|it| it.kind() == io::ErrorKind::Other).or(Some(error));
        }
        Err(failure.unwrap_or_else(|| io::Error::other("there is no address to ask")))
    }

    async fn ask(&self, endpoint: Arc<Endpoint>) -> io::Result<NodeList> {
        let mut connection = (self.connect)(endpoint).await?;
        for &question in self.questions {
            if let Some(list) = exchange(&mut connection, question).await? {
                return Ok(list);
            }
        }
        Err(io::Error::other(NO_CLUSTER))
    }
}

/// Returns `None` if the server does not know the question.
async fn exchange(
    connection: &mut impl Connection,
    question: Question,
) -> io::Result<Option<NodeList>> {
    connection.write_all(question.request()).await?;
    connection.flush().await?;
    let (mut reply, mut connection) = (Vec::with_capacity(4096), connection.take(MAX_REPLY as u64));
    while let Ok(1..) = connection.read_buf(&mut reply).await {
        match cluster::parse(question, &reply).map_err(io::Error::other)? {
            Reply::Incomplete => {}
            Reply::Unknown => return Ok(None),
            Reply::List(list) => return Ok(Some(list)),
        }
    }
    Err(io::Error::other(match reply.is_empty() {
        true => "it hung up without an answer; if it wants TLS, set server_tls",
        false => "it hung up in the middle of its answer",
    }))
}
