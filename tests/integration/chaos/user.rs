//! An application that writes its own keys and reads everyone's, in each protocol and through each proxy.

use std::{
    io::Result,
    ops::Range,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;

use super::{
    connection::Connection,
    history::{Event, History},
    sidecar::{Door, Run},
};
use crate::harness::{Client, Frame, op};

pub const USERS: usize = 4;
pub const KEYS: usize = 600;
const MULTIGET: usize = 10;
/// Between requests. A user whose requests all fail at once would otherwise starve the proxies of the CPU.
const REST: Duration = Duration::from_millis(1);

/// Gives every key a first value, so that each has something to be old. On a slow machine some may fail.
pub fn fill(history: &History, run: &Run) {
    let mut client = Client::connect(&run.address());
    for (key, name) in history.keys.iter().enumerate() {
        let sent = Event { process: run.process, time: Instant::now() };
        let value = history.begin_write(key, "set", sent);
        if client.ask(&format!("set {name} 0 0 {}\r\n{value}", value.len())) == "STORED" {
            history.acknowledge(key, Instant::now());
        }
    }
}

pub struct User<'a> {
    history: &'a History,
    doors: &'a [Door],
    number: usize,
    rng: Rng,
    /// One for each door.
    sessions: Vec<Option<Session<'a>>>,
}

/// A user's connections to one process.
struct Session<'a> {
    history: &'a History,
    run: Arc<Run>,
    text: Connection,
    binary: Connection,
}

impl<'a> User<'a> {
    pub fn new(history: &'a History, doors: &'a [Door], number: usize, rng: Rng) -> Self {
        Self { history, doors, number, rng, sessions: doors.iter().map(|_| None).collect() }
    }

    pub fn act(&mut self) {
        thread::sleep(REST);
        let mut rng = self.rng.fork();
        // A few keys are hot, to make races. Most are cold, and some are seldom written, so that an old copy lasts.
        let among = rng.choice([4 * USERS, KEYS, KEYS]).unwrap();
        let key = rng.usize(..among);
        let own = key - key % USERS + self.number;
        self.through(rng.usize(..self.doors.len()), |session| match rng.u8(..10) {
            0..4 if key < KEYS / 2 || rng.u8(..5) == 0 => session.write(own, &mut rng),
            0..6 => {
                let verb = rng.choice(["get", "get", "get", "get", "gets", "gat 0"]).unwrap();
                session.read_many(verb, key..KEYS.min(key + MULTIGET))
            }
            6..8 => session.read_meta(key),
            _ => session.read_binary(key),
        });
    }

    pub fn read_everything(&mut self) {
        for door in 0..self.doors.len() {
            self.through(door, |session| session.read_many("get", 0..KEYS));
        }
    }

    /// Only a process that the test has stopped may lose a connection.
    fn through(&mut self, door: usize, action: impl FnOnce(&mut Session<'a>) -> Result<()>) {
        let run = self.doors[door].run();
        if !run.is_serving() {
            return;
        }
        let kept = self.sessions[door].take().filter(|session| session.run.process == run.process);
        let session = kept.map_or_else(|| Session::open(self.history, run.clone()), Ok);
        match session.and_then(|mut session| action(&mut session).map(|()| session)) {
            Ok(session) => self.sessions[door] = Some(session),
            Err(error) => assert!(run.is_stopped(), "process {}: {error}", run.process),
        }
    }
}

impl Drop for User<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.history.fail();
        }
    }
}

impl<'a> Session<'a> {
    fn open(history: &'a History, run: Arc<Run>) -> Result<Self> {
        let (text, binary) = (Connection::open(&run.address())?, Connection::open(&run.address())?);
        Ok(Self { history, run, text, binary })
    }

    fn now(&self) -> Event {
        Event { process: self.run.process, time: Instant::now() }
    }

    fn write(&mut self, key: usize, rng: &mut Rng) -> Result<()> {
        let others = ["delete", "binary delete", "binary set", "ms", "add", "replace"];
        let verb = others.get(rng.usize(..10)).copied().unwrap_or("set");
        let (name, value) =
            (&self.history.keys[key], self.history.begin_write(key, verb, self.now()));
        let length = value.len();
        let acknowledged = match verb {
            "delete" => {
                matches!(&*self.text.ask(&format!("delete {name}"))?, "DELETED" | "NOT_FOUND")
            }
            "binary delete" => self.binary.call(&Frame::new(op::DELETE, name))?.status <= 1,
            "binary set" => self.binary.call(&Frame::store(op::SET, name, value))?.status == 0,
            "ms" => self.text.ask(&format!("ms {name} {length}\r\n{value}"))? == "HD",
            _ => self.text.ask(&format!("{verb} {name} 0 0 {length}\r\n{value}"))? == "STORED",
        };
        if acknowledged {
            self.history.acknowledge(key, Instant::now());
        }
        Ok(())
    }

    fn read_many(&mut self, verb: &str, keys: Range<usize>) -> Result<()> {
        let (names, began) = (&self.history.keys[keys.clone()], self.now());
        let items = self.text.retrieve(&format!("{verb} {}", names.join(" ")))?;
        let mut items = items.into_iter().peekable();
        for (key, name) in keys.zip(names) {
            let value = items.next_if(|(found, _)| found == name).map(|(_, value)| value);
            self.check(verb, key, began, value);
        }
        assert_eq!(items.next(), None, "an item out of order, or not asked for");
        Ok(())
    }

    fn read_meta(&mut self, key: usize) -> Result<()> {
        let began = self.now();
        let hit = self.text.ask(&format!("mg {} v", self.history.keys[key]))?.starts_with("VA ");
        let value = hit.then(|| self.text.line()).transpose()?;
        self.check("mg", key, began, value);
        Ok(())
    }

    fn read_binary(&mut self, key: usize) -> Result<()> {
        let began = self.now();
        let reply = self.binary.call(&Frame::new(op::GET, &self.history.keys[key]))?;
        let value = (reply.status == 0).then(|| String::from_utf8(reply.value).unwrap());
        self.check("binary get", key, began, value);
        Ok(())
    }

    fn check(&self, verb: &str, key: usize, began: Event, value: Option<String>) {
        if let Err(fault) = self.history.judge(key, began, value.as_deref()) {
            panic!("{verb} {fault}");
        }
    }
}
