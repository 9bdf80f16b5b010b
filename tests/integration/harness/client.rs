//! A blocking text client. It panics on anything unexpected, a silent peer included.

use std::{
    collections::HashMap,
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    net::{Shutdown, TcpStream},
    os::unix::net::UnixStream,
    thread,
    time::Duration,
};

use socket2::Socket;

use super::PATIENCE;

/// One `VALUE` of a reply.
#[derive(Debug, PartialEq, Eq)]
pub struct Item {
    pub key: String,
    pub flags: u32,
    pub cas: Option<u64>,
    pub value: String,
}

pub struct Client(BufReader<Socket>);

impl Client {
    /// `address` is `host:port` or `unix:path`.
    #[track_caller]
    pub fn connect(address: &str) -> Self {
        Self::try_connect(address)
            .unwrap_or_else(|error| panic!("connecting to {address}: {error}"))
    }

    pub fn try_connect(address: &str) -> io::Result<Self> {
        let socket = match address.strip_prefix("unix:") {
            Some(path) => Socket::from(UnixStream::connect(path)?),
            None => {
                let stream = TcpStream::connect(address)?;
                stream.set_nodelay(true)?;
                Socket::from(stream)
            }
        };
        Ok(Self::over(socket))
    }

    pub fn over(socket: Socket) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(socket))
    }

    /// The socket, for a test that writes from another thread or expects a write to fail.
    pub fn socket(&self) -> Socket {
        self.0.get_ref().try_clone().unwrap()
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).expect("sending");
    }

    pub fn finish_sending(&self) {
        self.0.get_ref().shutdown(Shutdown::Write).unwrap();
    }

    /// The next line of a listing, in which some end in a line feed alone.
    pub fn any_line(&mut self) -> String {
        let mut line = Vec::new();
        assert!(self.0.read_until(b'\n', &mut line).unwrap() > 0, "the listing has no end");
        String::from_utf8_lossy(&line).trim_end().into()
    }

    /// The next line, without its CRLF.
    #[track_caller]
    pub fn line(&mut self) -> String {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).expect("reading a line");
        let line = String::from_utf8_lossy(&line);
        line.strip_suffix("\r\n").unwrap_or_else(|| panic!("no whole line: {line:?}")).into()
    }

    #[track_caller]
    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).expect("reading");
        bytes
    }

    /// Everything until the peer closes or resets the connection.
    #[track_caller]
    pub fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        match self.0.read_to_end(&mut bytes) {
            Err(error) if error.kind() != ErrorKind::ConnectionReset => {
                panic!("no close ({error}) after \"{}\"", bytes.escape_ascii())
            }
            _ => bytes,
        }
    }

    /// Sends `request` and a CRLF, and returns the first line of the reply.
    #[track_caller]
    pub fn ask(&mut self, request: &str) -> String {
        self.send(format!("{request}\r\n"));
        self.line()
    }

    /// Sends `requests` of any size as they are, and returns all that they are answered with.
    /// They must hold no `mn`, which marks the end.
    pub fn exchange(&mut self, requests: &str) -> String {
        let mut socket = self.socket();
        thread::scope(|scope| {
            scope.spawn(|| socket.write_all(format!("{requests}mn\r\n").as_bytes()).unwrap());
            let lines = std::iter::repeat_with(|| self.line()).take_while(|line| line != "MN");
            lines.map(|line| line + "\r\n").collect()
        })
    }

    /// Sends `bytes` in pieces of seeded random sizes, and returns all that comes until the close.
    pub fn converse(mut self, bytes: &[u8], seed: u64) -> Vec<u8> {
        let (mut socket, mut rng) = (self.socket(), fastrand::Rng::with_seed(seed));
        let mut unsent = bytes;
        thread::scope(|scope| {
            scope.spawn(move || {
                while !unsent.is_empty() {
                    let longest =
                        rng.choice([1, 8, 64, 1024, usize::MAX]).unwrap().min(unsent.len());
                    let piece = unsent.split_off(..rng.usize(1..=longest)).unwrap();
                    if socket.write_all(piece).is_err() {
                        return;
                    }
                    // Lets the peer read this piece before the next joins it.
                    thread::sleep(Duration::from_micros(50));
                }
            });
            self.rest()
        })
    }

    /// Returns the reply, whatever it is.
    #[track_caller]
    pub fn try_set(&mut self, key: &str, value: &str) -> String {
        self.ask(&format!("set {key} 0 0 {}\r\n{value}", value.len()))
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: &str) {
        assert_eq!(self.try_set(key, value), "STORED", "set {key}");
    }

    /// Sends a request that must be answered with a `SERVER_ERROR`.
    #[track_caller]
    pub fn assert_fails(&mut self, request: &str) {
        let reply = self.ask(request);
        assert!(reply.starts_with("SERVER_ERROR "), "{request:?} gave {reply:?}");
    }

    /// Stores `value` under every key, in one pipeline.
    #[track_caller]
    pub fn set_all(&mut self, keys: &[String], value: &str) {
        let set = |key| format!("set {key} 0 0 {}\r\n{value}\r\n", value.len());
        let replies = self.exchange(&keys.iter().map(set).collect::<String>());
        assert_eq!(replies.lines().find(|&reply| reply != "STORED"), None);
        assert_eq!(replies.lines().count(), keys.len());
    }

    /// Reads the reply to a `get`, `gets`, `gat` or `gats`.
    #[track_caller]
    pub fn items(&mut self) -> Vec<Item> {
        let mut items = Vec::new();
        loop {
            let line = self.line();
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["END"] => return items,
                ["VALUE", key, flags, length, ref cas @ ..] => {
                    let value = String::from_utf8(self.bytes(length.parse().unwrap())).unwrap();
                    assert_eq!(self.line(), "", "the end of the value of {key}");
                    let cas = cas.first().map(|cas| cas.parse().unwrap());
                    items.push(Item { key: key.into(), flags: flags.parse().unwrap(), cas, value });
                }
                _ => panic!("expected VALUE or END, got {line:?}"),
            }
        }
    }

    #[track_caller]
    pub fn retrieve(&mut self, request: &str) -> Vec<Item> {
        self.send(format!("{request}\r\n"));
        self.items()
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<String> {
        let item = self.retrieve(&format!("get {key}")).pop()?;
        assert_eq!(item.key, key);
        Some(item.value)
    }

    #[track_caller]
    pub fn get_all(&mut self, keys: &[String]) -> Vec<Item> {
        keys.chunks(500)
            .flat_map(|keys| self.retrieve(&format!("get {}", keys.join(" "))))
            .collect()
    }

    /// How many of `keys` hold `value`.
    #[track_caller]
    pub fn count(&mut self, keys: &[String], value: &str) -> usize {
        self.get_all(keys).iter().filter(|item| item.value == value).count()
    }

    /// The seconds that `key` has left: -1 if it never expires, `None` if it is missing.
    #[track_caller]
    pub fn ttl(&mut self, key: &str) -> Option<i64> {
        let reply = self.ask(&format!("mg {key} t"));
        let seconds = |flags: &str| flags.split(' ').next().unwrap().parse().unwrap();
        // memcached 1.6.9 says `OK` for `HD`.
        let flags = reply.strip_prefix("HD t").or(reply.strip_prefix("OK t"));
        (reply != "EN").then(|| seconds(flags.expect(&reply)))
    }

    /// Checks that `key` was given a TTL of `seconds` in the course of this test.
    #[track_caller]
    pub fn assert_ttl(&mut self, key: &str, seconds: i64) {
        let ttl = self.ttl(key).unwrap_or_else(|| panic!("{key} is missing"));
        // memcached's clock ticks once a second, so an absolute time can land a little later.
        assert!((seconds - 60..=seconds + 3).contains(&ttl), "{key} has {ttl} s, not {seconds}");
    }

    /// The `STAT` lines that answer `request`.
    #[track_caller]
    pub fn stats(&mut self, request: &str) -> HashMap<String, String> {
        let mut stats = HashMap::new();
        let mut line = self.ask(request);
        while line != "END" {
            let stat = line.strip_prefix("STAT ").and_then(|stat| stat.split_once(' '));
            let (name, value) = stat.unwrap_or_else(|| panic!("{request:?} gave {line:?}"));
            stats.insert(name.into(), value.into());
            line = self.line();
        }
        stats
    }

    #[track_caller]
    pub fn stat(&mut self, name: &str) -> u64 {
        self.stats("stats").get(name).unwrap_or_else(|| panic!("no stat {name}")).parse().unwrap()
    }
}
