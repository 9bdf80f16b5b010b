//! A model of one memcached 1.6.18 process: its items, its clock and its commands.

use std::{collections::BTreeMap, fmt::Write, time::Duration};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::time::Instant;

use super::dice::Dice;

/// How the keys of notices and hints begin.
pub const RESERVED: &str = "\x01mcring\x01";
const MAX_VALUE: usize = (1 << 20) - 100;
/// A larger expiry is a date.
const MAX_TTL: i64 = 30 * 86_400;

struct Item {
    value: Vec<u8>,
    flags: u32,
    cas: u64,
    /// The uptime at which it has gone.
    expires: Option<i64>,
}

pub struct Memcached {
    port: usize,
    items: BTreeMap<String, Item>,
    last_cas: u64,
    /// Its clock counts whole seconds, and no two servers' clocks tick together. So an item with a TTL of
    /// `n` lives between `n - 1` and `n` seconds.
    clock: (Instant, Duration),
    /// The date of its start, which is wrong by up to a day.
    started: i64,
}

impl Memcached {
    pub fn start(port: usize, dice: &Dice) -> Self {
        Self {
            port,
            items: BTreeMap::new(),
            last_cas: 0,
            clock: (Instant::now(), dice.millis(2000..3000)),
            started: 1_800_000_000 + dice.roll(0..86_400) as i64,
        }
    }

    /// How long the value is that follows a command's line, if one does.
    pub fn value_length(words: &[&str]) -> Option<usize> {
        match *words {
            ["set" | "add" | "replace" | "append" | "cas", _, _, _, length, ..]
            | ["ms", _, length, ..] => Some(length.parse().unwrap()),
            _ => None,
        }
    }

    pub fn keys(&mut self) -> Vec<String> {
        let now = self.uptime();
        self.items.retain(|_, item| item.expires.is_none_or(|time| time > now));
        self.items.keys().cloned().collect()
    }

    pub fn value(&mut self, key: &str) -> Option<String> {
        self.find(key).map(|item| String::from_utf8_lossy(&item.value).into())
    }

    pub fn evict(&mut self, key: &str) {
        self.items.remove(key);
    }

    /// Returns the reply.
    pub fn run(&mut self, words: &[&str], value: &[u8]) -> Vec<u8> {
        let mut reply = Vec::new();
        let line: String = match *words {
            [verb @ ("get" | "gets"), ref keys @ ..] => {
                for key in keys {
                    let Some(Item { value, flags, cas, .. }) = self.find(key) else { continue };
                    let cas = if verb == "gets" { format!(" {cas}") } else { String::new() };
                    let head = format!("VALUE {key} {flags} {}{cas}\r\n", value.len());
                    reply.extend([head.as_bytes(), value, b"\r\n"].concat());
                }
                "END".into()
            }
            ["add", key, ..] if self.find(key).is_some() => "NOT_STORED".into(),
            ["replace", key, ..] if self.find(key).is_none() => "NOT_STORED".into(),
            ["cas", key, ..] if self.find(key).is_none() => "NOT_FOUND".into(),
            ["cas", key, _, _, _, cas] if self.has_changed(key, cas) => "EXISTS".into(),
            ["set" | "add" | "replace" | "cas", key, flags, life, ..] => {
                self.store(key, flags, life, value);
                "STORED".into()
            }
            ["append", key, ..] => self.append(key, value).into(),
            [verb @ ("incr" | "decr"), key, step] => self.count(verb, key, step),
            ["touch", key, life] => self.touch(key, life).map_or("NOT_FOUND", |_| "TOUCHED").into(),
            ["delete", key] if self.find(key).is_none() => "NOT_FOUND".into(),
            ["delete", key] => {
                self.evict(key);
                "DELETED".into()
            }
            ["me", key] => {
                self.find(key).map_or("EN".into(), |it| format!("ME {key} cas={}", it.cas))
            }
            ["mg", key, ref flags @ ..] => return self.meta_get(key, flags),
            ["ms", key, _, ref flags @ ..] => self.meta_set(key, flags, value) + &echo(key, flags),
            ["md", key, ref flags @ ..] => {
                self.meta_delete(key, flags).to_owned() + &echo(key, flags)
            }
            ["flush_all"] => {
                self.items.clear();
                "OK".into()
            }
            ["lru_crawler", "metadump", _] => {
                let escaped = |key: &str| utf8_percent_encode(key, NON_ALPHANUMERIC).to_string();
                let line = |key: &String| format!("key={} exp=-1\n", escaped(key));
                self.keys().iter().map(line).collect::<String>() + "END"
            }
            ["stats"] => {
                let (uptime, items) = (self.uptime(), self.keys().len());
                format!(
                    "STAT pid 1\r\nSTAT uptime {uptime}\r\nSTAT time {}\r\nSTAT curr_items {items}\r\nEND",
                    self.started + uptime
                )
            }
            ["stats", "settings"] => format!(
                "STAT growth_factor 1.25\r\nSTAT lru_crawler yes\r\nSTAT tcpport {}\r\nEND",
                self.port
            ),
            ["mn"] => "MN".into(),
            ["version"] => "VERSION 1.6.18".into(),
            _ => panic!("the model does not know {words:?}"),
        };
        reply.extend(line.bytes().chain(*b"\r\n"));
        reply
    }

    fn uptime(&self) -> i64 {
        let (since, head_start) = self.clock;
        (since.elapsed() + head_start).as_secs() as i64
    }

    fn expiry(&self, life: &str) -> Option<i64> {
        match life.parse().unwrap() {
            0 => None,
            life @ ..=MAX_TTL => Some(self.uptime() + life),
            date => Some(date - self.started),
        }
    }

    fn next_cas(&mut self) -> u64 {
        self.last_cas += 1;
        self.last_cas
    }

    fn find(&mut self, key: &str) -> Option<&mut Item> {
        let now = self.uptime();
        self.items.get_mut(key).filter(|item| item.expires.is_none_or(|time| time > now))
    }

    fn has_changed(&mut self, key: &str, cas: &str) -> bool {
        self.find(key).is_some_and(|item| Ok(item.cas) != cas.parse())
    }

    /// Returns the item's CAS number.
    fn store(&mut self, key: &str, flags: &str, life: &str, value: &[u8]) -> u64 {
        let (cas, flags, expires) = (self.next_cas(), flags.parse().unwrap(), self.expiry(life));
        self.items.insert(key.into(), Item { value: value.into(), flags, cas, expires });
        cas
    }

    fn touch(&mut self, key: &str, life: &str) -> Option<&mut Item> {
        let expires = self.expiry(life);
        let item = self.find(key)?;
        item.expires = expires;
        Some(item)
    }

    fn append(&mut self, key: &str, more: &[u8]) -> &'static str {
        let cas = self.next_cas();
        let item = self.find(key).filter(|item| item.value.len() + more.len() <= MAX_VALUE);
        let Some(item) = item else { return "NOT_STORED" };
        item.value.extend(more);
        item.cas = cas;
        "STORED"
    }

    fn count(&mut self, verb: &str, key: &str, step: &str) -> String {
        let (cas, step) = (self.next_cas(), step.parse().unwrap());
        let Some(item) = self.find(key) else { return "NOT_FOUND".into() };
        let Ok(count) = String::from_utf8_lossy(&item.value).trim_end().parse::<u64>() else {
            return "CLIENT_ERROR cannot increment or decrement non-numeric value".into();
        };
        let count =
            if verb == "incr" { count.wrapping_add(step) } else { count.saturating_sub(step) };
        // A number that has become shorter is padded.
        item.value = format!("{count:<0$}", item.value.len()).into();
        item.cas = cas;
        count.to_string()
    }

    fn meta_get(&mut self, key: &str, asked: &[&str]) -> Vec<u8> {
        expect_only(asked, "cfktuvT");
        let now = self.uptime();
        let item = match flag(asked, 'T') {
            Some(life) => self.touch(key, life),
            None => self.find(key),
        };
        let Some(Item { value, flags, cas, expires }) = item else {
            return format!("EN{}\r\n", echo(key, asked)).into();
        };
        let mut figures = String::new();
        for &word in asked {
            match word {
                "f" => write!(figures, " f{flags}").unwrap(),
                "t" => write!(figures, " t{}", expires.map_or(-1, |time| time - now)).unwrap(),
                "k" => write!(figures, " k{key}").unwrap(),
                "c" => write!(figures, " c{cas}").unwrap(),
                _ => {}
            }
        }
        if !asked.contains(&"v") {
            return format!("HD{figures}\r\n").into();
        }
        [format!("VA {}{figures}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
    }

    fn meta_set(&mut self, key: &str, asked: &[&str], value: &[u8]) -> String {
        expect_only(asked, "ckCFMT");
        match (flag(asked, 'M'), flag(asked, 'C')) {
            (Some("E"), _) if self.find(key).is_some() => return "NS".into(),
            (None, Some(_)) if self.find(key).is_none() => return "NF".into(),
            (None, Some(cas)) if self.has_changed(key, cas) => return "EX".into(),
            (Some("E") | None, _) => {}
            (Some(mode), _) => panic!("the model does not know the mode {mode}"),
        }
        let [flags, life] = ['F', 'T'].map(|letter| flag(asked, letter).unwrap_or("0"));
        let cas = self.store(key, flags, life, value);
        if asked.contains(&"c") { format!("HD c{cas}") } else { "HD".into() }
    }

    fn meta_delete(&mut self, key: &str, asked: &[&str]) -> &'static str {
        expect_only(asked, "kC");
        if self.find(key).is_none() {
            return "NF";
        }
        if flag(asked, 'C').is_some_and(|cas| self.has_changed(key, cas)) {
            return "EX";
        }
        self.evict(key);
        "HD"
    }
}

fn flag<'a>(flags: &[&'a str], letter: char) -> Option<&'a str> {
    flags.iter().find_map(|word| word.strip_prefix(letter))
}

fn echo(key: &str, flags: &[&str]) -> String {
    if flags.contains(&"k") { format!(" k{key}") } else { String::new() }
}

fn expect_only(flags: &[&str], letters: &str) {
    let is_known = |word: &&str| word.starts_with(|letter| letters.contains(letter));
    assert!(flags.iter().all(is_known), "the model does not know all of {flags:?}");
}
