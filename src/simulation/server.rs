//! A model memcached, and the network in front of it.

use std::{cell::RefCell, collections::BTreeMap, io, rc::Rc, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, DuplexStream, duplex},
    sync::watch,
    task::spawn_local,
    time::{Instant, sleep},
};

use crate::net::Connection;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Takes connections and requests, and runs them when it thaws.
    Frozen,
    /// Now and then takes longer than the timeout over a request.
    Slow,
    /// Closes and refuses connections, and keeps its items.
    Unreachable,
    /// The same, and loses its items.
    Killed,
    /// Nothing passes, and the open connections stay dead for good.
    Forgotten,
}

struct Item {
    value: String,
    cas: u64,
    expires: Option<Instant>,
}

pub struct Model {
    port: usize,
    items: RefCell<BTreeMap<String, Item>>,
    rng: RefCell<fastrand::Rng>,
    fault: watch::Sender<Option<Fault>>,
}

impl Model {
    pub fn new(port: usize, rng: fastrand::Rng) -> Rc<Self> {
        Rc::new(Self {
            port,
            items: RefCell::default(),
            rng: rng.into(),
            fault: watch::Sender::new(None),
        })
    }

    pub fn suffer(&self, fault: Option<Fault>) {
        if fault == Some(Fault::Killed) {
            self.items.borrow_mut().clear();
        }
        self.fault.send_replace(fault);
    }

    pub async fn connect(self: Rc<Self>) -> io::Result<Box<dyn Connection>> {
        let fault = *self.fault.borrow();
        match fault {
            Some(Fault::Unreachable | Fault::Killed) => {
                return Err(io::ErrorKind::ConnectionRefused.into());
            }
            Some(Fault::Forgotten) => std::future::pending().await,
            _ => {}
        }
        let (near, far) = duplex(4096);
        spawn_local(async move {
            let (mut stream, mut faults) = (BufReader::new(far), self.fault.subscribe());
            let cut = async {
                let cuts = |fault: &Option<Fault>| {
                    !matches!(fault, None | Some(Fault::Frozen | Fault::Slow))
                };
                *faults.wait_for(cuts).await.unwrap()
            };
            let fault = tokio::select! {
                biased;
                fault = cut => fault,
                () = self.serve(&mut stream) => None,
            };
            if fault == Some(Fault::Forgotten) {
                std::future::pending::<()>().await;
            }
        });
        Ok(Box::new(near))
    }

    async fn serve(&self, stream: &mut BufReader<DuplexStream>) {
        loop {
            let (mut line, mut value) = (String::new(), String::new());
            if stream.read_line(&mut line).await.unwrap() == 0 {
                return;
            }
            let words: Vec<&str> = line.split_whitespace().collect();
            if matches!(words[0], "set" | "replace" | "ms") {
                stream.read_line(&mut value).await.unwrap();
            }
            self.dawdle().await;
            let reply = self.run(&words, value.trim_end());
            self.dawdle().await;
            // Like memcached, it runs what it has read even if nobody is listening.
            let _ = stream.write_all(reply.as_bytes()).await;
        }
    }

    async fn dawdle(&self) {
        if *self.fault.borrow() == Some(Fault::Frozen) {
            self.fault.subscribe().wait_for(|fault| *fault != Some(Fault::Frozen)).await.unwrap();
        }
        let slow = *self.fault.borrow() == Some(Fault::Slow);
        let roll = self.rng.borrow_mut().u64(..1000);
        match roll {
            ..250 if slow => sleep(Duration::from_millis(roll)).await,
            ..200 => sleep(Duration::from_millis(1 + roll % 8)).await,
            _ => {}
        }
    }

    fn run(&self, words: &[&str], value: &str) -> String {
        let (now, mut items) = (Instant::now(), self.items.borrow_mut());
        items.retain(|_, item| item.expires.is_none_or(|time| time > now));
        let flag = |letter| words.iter().skip(2).find_map(|word| word.strip_prefix(letter));
        let cas = self.rng.borrow_mut().u64(1..);
        let item = |life: &str| {
            let expires = Some(life.parse().unwrap())
                .filter(|&life| life > 0)
                .map(|life| now + Duration::from_secs(life));
            Item { value: value.to_owned(), cas, expires }
        };
        let reply: String = match *words {
            ["get" | "gets", ref keys @ ..] => {
                let found = keys.iter().filter_map(|&key| Some((key, &items.get(key)?.value)));
                found
                    .map(|(key, value)| format!("VALUE {key} 0 {}\r\n{value}\r\n", value.len()))
                    .collect::<String>()
                    + "END"
            }
            ["replace", key, ..] if !items.contains_key(key) => "NOT_STORED".into(),
            ["set" | "replace", key, _, life, _] => {
                items.insert(key.into(), item(life));
                "STORED".into()
            }
            ["delete", key] => items.remove(key).map_or("NOT_FOUND", |_| "DELETED").into(),
            ["mg", key, ..] => {
                items.get(key).map_or("EN".into(), |Item { value, cas, expires }| {
                    let left = expires.map_or(-1, |time| (time - now).as_secs() as i64);
                    format!("VA {} f0 t{left} c{cas}\r\n{value}", value.len())
                })
            }
            ["ms", key, ..] if flag('M') == Some("E") && items.contains_key(key) => "NS".into(),
            ["ms", key, ..] => {
                items.insert(key.into(), item(flag('T').unwrap_or("0")));
                format!("HD c{cas}")
            }
            ["md", key, ..] => match items.get(key) {
                None => "NF".into(),
                Some(item) if flag('C').is_some_and(|cas| cas != item.cas.to_string()) => {
                    "EX".into()
                }
                Some(_) => items.remove(key).map(|_| "HD").unwrap().into(),
            },
            ["flush_all"] => {
                items.clear();
                "OK".into()
            }
            ["lru_crawler", ..] => {
                items.keys().map(|key| format!("key={key} exp=-1\n")).collect::<String>() + "END"
            }
            ["stats"] => "STAT pid 1\r\nSTAT time 9\r\nSTAT uptime 9\r\nEND".into(),
            ["stats", "settings"] => format!(
                "STAT growth_factor 1.25\r\nSTAT lru_crawler yes\r\nSTAT tcpport {}\r\nEND",
                self.port
            ),
            ["mn"] => "MN".into(),
            ["version"] => "VERSION 1.6.18".into(),
            _ => panic!("the model does not know {words:?}"),
        };
        reply + "\r\n"
    }
}
