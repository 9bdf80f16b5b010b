//! Reads a server's list of keys, a line at a time, on a connection of its own.

use std::{io, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    time::timeout,
};

use super::{Cluster, Connection, Server};
use crate::protocol::metadump::{self, Line};

/// The crawler is a background thread, and pauses when it likes.
const SILENCE: Duration = Duration::from_secs(10);

pub struct Listing {
    reader: BufReader<Box<dyn Connection>>,
    line: Vec<u8>,
    first: bool,
}

impl Listing {
    pub async fn open(cluster: &Cluster, server: &Server) -> io::Result<Self> {
        let endpoint =
            cluster.keeper(server).ok_or(io::ErrorKind::NotFound)?.endpoint.borrow().clone();
        let connection =
            timeout(cluster.config().timeout, (cluster.environment.connect)(endpoint)).await??;
        let mut listing = Self {
            reader: BufReader::with_capacity(64 * 1024, connection),
            line: Vec::new(),
            first: true,
        };
        listing.ask(metadump::BY_HASH).await?;
        Ok(listing)
    }

    pub async fn next(&mut self) -> io::Result<Line> {
        let line = self.read().await?;
        if std::mem::take(&mut self.first) && line == Line::Refused {
            self.ask(metadump::BY_LRU).await?;
            return self.read().await;
        }
        Ok(line)
    }

    async fn ask(&mut self, request: &[u8]) -> io::Result<()> {
        self.reader.write_all(request).await?;
        self.reader.flush().await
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
