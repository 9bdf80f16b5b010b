//! Reads a server's list of keys, on a connection of its own.
//!
//! memcached 1.6.18 holds an item lock while a listing waits for its reader, which stalls that server's
//! clients. So a listing is read at full speed, into a batch of bounded size.

use std::{io, time::Duration};

use futures_util::future::try_join_all;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    time::timeout,
};

use super::{connect, context::JobContext, member::Member};
use crate::{
    net::Connection,
    protocol::{
        Command, KeyBuf,
        metadump::{self, Line},
    },
    request::ask,
};

/// The crawler is a background thread, and pauses when it likes.
const SILENCE: Duration = Duration::from_secs(10);
/// The memory that a listed key takes beside its bytes.
const KEY_COST: usize = 40;
/// The deletes that are on their way at once.
const DELETES: usize = 250;

pub enum Obstacle {
    /// It cannot list its keys.
    Unsupported,
    /// The crawler is at work for somebody else.
    Busy,
    Failed,
}

impl From<io::Error> for Obstacle {
    fn from(_: io::Error) -> Self {
        Self::Failed
    }
}

pub struct Batch {
    pub keys: Vec<KeyBuf>,
    /// The listing was read to its end.
    pub whole: bool,
    /// An item that changed its place during the listing may not be in it.
    pub may_skip: bool,
}

/// The first batch of the keys on the server that are `wanted`.
pub async fn list(
    context: &JobContext,
    member: &Member,
    wanted: impl Fn(&KeyBuf) -> bool,
) -> Result<Batch, Obstacle> {
    let (JobContext { pool, environment, .. }, endpoint) = (context, member.endpoint());
    let dial = || (environment.connect)(endpoint.clone());
    let opening = connect::open(pool, &member.server, &endpoint, dial);
    let (connection, abilities) =
        timeout(pool.config().timeout, opening).await.map_err(|_| Obstacle::Failed)??;
    if !abilities.metadump {
        return Err(Obstacle::Unsupported);
    }
    let reader = BufReader::with_capacity(64 * 1024, connection);
    let mut listing = Listing { reader, line: Vec::new() };
    let (mut line, may_skip) = match listing.ask(metadump::BY_HASH).await? {
        Line::Refused => (listing.ask(metadump::BY_LRU).await?, true),
        line => (line, false),
    };
    let (mut keys, mut bytes) = (Vec::new(), 0);
    loop {
        match line {
            Line::Key(key) if key.as_key().is_reserved() => {}
            // A key that this server cannot be asked about cannot be served from it either.
            Line::Key(key) if abilities.knows(&Command::delete(key.as_key())) && wanted(&key) => {
                bytes += key.as_key().bytes().len() + KEY_COST;
                keys.push(key);
            }
            Line::Key(_) | Line::Nothing => {}
            Line::End => return Ok(Batch { keys, whole: true, may_skip }),
            Line::Busy => return Err(Obstacle::Busy),
            Line::Refused => return Err(Obstacle::Unsupported),
        }
        if bytes >= environment.sweep_batch {
            return Ok(Batch { keys, whole: false, may_skip });
        }
        if member.server.is_remote() {
            pool.stats.control().cross_zone_received.add(listing.line.len() as u64);
        }
        // Lines that are already buffered would otherwise keep probes and new connections waiting.
        tokio::task::consume_budget().await;
        line = listing.read().await?;
    }
}

/// Deletes every key on the server that is `unwanted`.
pub async fn delete(
    context: &JobContext,
    member: &Member,
    unwanted: impl Fn(&KeyBuf) -> bool,
) -> Result<(), Obstacle> {
    loop {
        let batch = list(context, member, &unwanted).await?;
        for keys in batch.keys.chunks(DELETES) {
            let deletes = keys.iter().map(|key| ask::delete(context, &member.server, key.as_key()));
            try_join_all(deletes).await.map_err(|_| Obstacle::Failed)?;
        }
        if batch.whole {
            return Ok(());
        }
    }
}

struct Listing {
    reader: BufReader<Box<dyn Connection>>,
    line: Vec<u8>,
}

impl Listing {
    /// Returns the first line of the reply.
    async fn ask(&mut self, request: &[u8]) -> io::Result<Line> {
        self.reader.write_all(request).await?;
        self.reader.flush().await?;
        self.read().await
    }

    async fn read(&mut self) -> io::Result<Line> {
        self.line.clear();
        let mut bounded = (&mut self.reader).take(metadump::MAX_LINE as u64);
        timeout(SILENCE, bounded.read_until(b'\n', &mut self.line)).await??;
        if !self.line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(metadump::parse(&self.line))
    }
}
