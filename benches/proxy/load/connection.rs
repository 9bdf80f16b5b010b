//! One connection of a load. Every byte that it receives must be the one that is due.

use std::{collections::VecDeque, io::ErrorKind, time::Instant};

use mio::{Interest, Registry, Token, unix::SourceFd};

use super::{Items, Link, Shape, Tally, wire::Wire};
use crate::error::Result;

/// Room for what goes with a value, or for an error in its place.
const LINE: usize = 256;

#[derive(Clone, Copy)]
enum Due {
    Stored,
    Item(usize),
    End,
}

pub struct Connection {
    port: u16,
    token: Token,
    link: Link,
    /// `None` between the batches of a client that reconnects.
    wire: Option<Wire>,
    may_fail: bool,
    output: Vec<u8>,
    written: usize,
    /// Holds a whole batch's replies, so that one read always empties the socket.
    input: Box<[u8]>,
    checked: usize,
    received: usize,
    due: VecDeque<Due>,
    sent_at: Instant,
}

impl Connection {
    pub fn open(port: u16, registry: &Registry, token: Token, shape: &Shape) -> Result<Self> {
        let mut connection = Self {
            port,
            token,
            link: shape.link,
            wire: None,
            may_fail: shape.may_fail,
            output: Vec::new(),
            written: 0,
            input: vec![0; shape.depth * shape.keys_per_get * (shape.largest_value() + LINE)]
                .into(),
            checked: 0,
            received: 0,
            due: VecDeque::new(),
            sent_at: Instant::now(),
        };
        if shape.link != Link::Reconnecting {
            connection.connect(registry)?;
        }
        Ok(connection)
    }

    fn connect(&mut self, registry: &Registry) -> Result {
        let wire = self.wire.insert(Wire::open(self.port, self.link)?);
        let interest = Interest::READABLE | Interest::WRITABLE;
        Ok(registry.register(&mut SourceFd(&wire.socket), self.token, interest)?)
    }

    pub fn set(&mut self, items: &Items, item: usize) {
        items.write_set(item, &mut self.output);
        self.due.push_back(Due::Stored);
    }

    pub fn get(&mut self, items: &Items, wanted: impl IntoIterator<Item = usize>) {
        self.output.extend_from_slice(if items.is_meta() { b"mg" } else { b"get" });
        for item in wanted {
            self.output.push(b' ');
            self.output.extend_from_slice(items.key(item));
            self.due.push_back(Due::Item(item));
        }
        self.output.extend_from_slice(if items.is_meta() { b" v\r\n" } else { b"\r\n" });
        self.due.push_back(Due::End);
    }

    /// Starts the batch on its way. Returns false if it is empty.
    pub fn send(&mut self, registry: &Registry) -> Result<bool> {
        self.sent_at = Instant::now();
        if self.wire.is_none() {
            self.connect(registry)?;
        }
        self.write()?;
        Ok(!self.due.is_empty())
    }

    /// Does what the socket allows. Returns the time if that completed the batch.
    pub fn advance(&mut self, items: &Items, tally: &mut Tally) -> Result<Option<Instant>> {
        self.write()?;
        let Some(wire) = &mut self.wire else { return Ok(None) };
        match wire.stream.read(&mut self.input[self.received..]) {
            Ok(0) => return Err("the connection was closed".into()),
            Ok(count) => self.received += count,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            Err(error) => return Err(error.into()),
        }
        while let Some(&due) = self.due.front() {
            let Some(length) = self.check(due, items, tally)? else { return Ok(None) };
            self.checked += length;
            self.due.pop_front();
        }
        if self.checked < self.received {
            return Err(format!("nothing was due, but this came: {}", self.excerpt()).into());
        }
        self.output.clear();
        (self.written, self.checked, self.received) = (0, 0, 0);
        self.wire.take_if(|_| self.link == Link::Reconnecting);
        let now = Instant::now();
        tally.record(now - self.sent_at);
        Ok(Some(now))
    }

    fn write(&mut self) -> Result {
        if let Some(wire) = self.wire.as_mut().filter(|_| self.written < self.output.len()) {
            match wire.stream.write(&self.output[self.written..]) {
                Ok(count) => self.written += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// How many bytes `due` took, or `None` if more must arrive first.
    fn check(&self, due: Due, items: &Items, tally: &mut Tally) -> Result<Option<usize>> {
        let rest = &self.input[self.checked..self.received];
        let last_line: &[u8] = match due {
            Due::Stored if items.is_meta() => b"HD\r\n",
            Due::End if items.is_meta() => b"",
            Due::Stored => b"STORED\r\n",
            Due::End => b"END\r\n",
            Due::Item(item) => {
                if rest.first().is_none_or(|&byte| byte == b'V') && rest.len() < items.hit_len(item)
                {
                    return Ok(None);
                }
                return if items.is_hit(item, rest) {
                    tally.hits += 1;
                    Ok(Some(items.hit_len(item)))
                } else if self.may_fail && !items.is_named(item, rest) {
                    // What came instead is checked against whatever is due next.
                    tally.misses += 1;
                    Ok(Some(0))
                } else {
                    let key = items.key(item).escape_ascii();
                    Err(format!("the value of {key} was due, but this came: {}", self.excerpt())
                        .into())
                };
            }
        };
        if rest.starts_with(last_line) {
            tally.requests += 1;
            return Ok(Some(last_line.len()));
        }
        let Some(end) = rest.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
        if self.may_fail && rest.starts_with(b"SERVER_ERROR") {
            tally.requests += 1;
            tally.errors += 1;
            return Ok(Some(end + 1));
        }
        Err(format!("{} was due, but this came: {}", last_line.escape_ascii(), self.excerpt())
            .into())
    }

    fn excerpt(&self) -> String {
        self.input[self.checked..self.received.min(self.checked + 80)].escape_ascii().to_string()
    }
}
