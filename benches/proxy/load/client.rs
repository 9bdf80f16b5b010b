//! A blocking client, for one request at a time.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{Ipv4Addr, TcpStream},
    time::Duration,
};

use crate::error::Result;

/// How long a proxy may leave every request unanswered.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Client(BufReader<TcpStream>);

impl Client {
    /// Returns once a request has been answered, so that many connections cannot overflow a listener's backlog.
    pub fn connect(port: u16) -> Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))
            .map_err(|error| format!("cannot connect to port {port}: {error}"))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        let mut client = Self(BufReader::with_capacity(512, stream));
        client.get(b"absent")?;
        Ok(client)
    }

    pub fn into_stream(self) -> TcpStream {
        self.0.into_inner()
    }

    pub fn set(&mut self, key: &[u8], value: &[u8]) -> Result {
        self.send_set(key, value)?;
        self.expect("STORED\r\n")
    }

    /// Returns false for a `SERVER_ERROR`.
    pub fn try_set(&mut self, key: &[u8], value: &[u8]) -> Result<bool> {
        self.send_set(key, value)?;
        match self.line()? {
            line if line == "STORED\r\n" => Ok(true),
            line if line.starts_with("SERVER_ERROR") => Ok(false),
            line => Err(format!("a set was answered with {line:?}").into()),
        }
    }

    pub fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.0.get_mut().write_all(&[b"get ", key, b"\r\n"].concat())?;
        let line = self.line()?;
        if line == "END\r\n" {
            return Ok(None);
        }
        let size = line.strip_prefix(&format!("VALUE {} 0 ", key.escape_ascii()));
        let size = size.and_then(|size| size.trim_end().parse().ok());
        let mut value = vec![0; size.ok_or_else(|| format!("a get was answered with {line:?}"))?];
        self.0.read_exact(&mut value)?;
        self.expect("\r\n")?;
        self.expect("END\r\n")?;
        Ok(Some(value))
    }

    /// One of the figures of `stats`.
    pub fn stat(&mut self, name: &str) -> Result<f64> {
        self.0.get_mut().write_all(b"stats\r\n")?;
        let (prefix, mut figure) = (format!("STAT {name} "), None);
        loop {
            match self.line()?.trim_end() {
                "END" => return Ok(figure.ok_or_else(|| format!("stats has no {name}"))?),
                line => {
                    figure = figure.or(line.strip_prefix(&prefix).map(str::parse).transpose()?)
                }
            }
        }
    }

    fn send_set(&mut self, key: &[u8], value: &[u8]) -> Result {
        let size = format!(" 0 0 {}\r\n", value.len());
        Ok(self.0.get_mut().write_all(&[b"set ", key, size.as_bytes(), value, b"\r\n"].concat())?)
    }

    fn expect(&mut self, due: &str) -> Result {
        match self.line()? {
            line if line == due => Ok(()),
            line => Err(format!("{due:?} was due, but this came: {line:?}").into()),
        }
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line) {
            Ok(0) => Err("the connection was closed".into()),
            Ok(_) => Ok(line),
            Err(error) => Err(format!("no reply: {error}").into()),
        }
    }
}
