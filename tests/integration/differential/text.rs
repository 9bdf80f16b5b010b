//! Random classic and meta requests, valid and not, and a reader for their replies.

use super::{CHOSEN_CAS, CasNumbers, Protocol, Round, is_counter};
use crate::harness::{Release, base64, since};

pub(super) const PROTOCOL: Protocol = Protocol { request, ending, quit, read };

const COUNTERS: [&str; 4] = ["n1", "n2", "n3", "n4"];

/// Keys for values that are not numbers. Some look like other parts of the protocol.
fn plain_keys() -> Vec<String> {
    let short = ["a", "b", "c", "d", "q", "k", "caf\u{e9}", "tab\there", "%41"];
    let words = ["noreply", "END", "0", "get", "mn", "OK", "VALUE"];
    let long = ["L".repeat(180), "M".repeat(250)];
    short.into_iter().chain(words).map(String::from).chain(long).collect()
}

fn ending() -> Vec<u8> {
    format!("gets {} {}\r\n", plain_keys().join(" "), COUNTERS.join(" ")).into()
}

fn quit() -> Vec<u8> {
    "quit\r\n".into()
}

/// The flush of the newest memcached passes over some items, which the proxy's must not.
fn after_flush() -> Vec<u8> {
    let keys = plain_keys().into_iter().chain(COUNTERS.map(String::from));
    keys.flat_map(|key| format!("delete {key} 0 noreply\r\n").into_bytes()).collect()
}

fn request(round: &mut Round) -> Vec<u8> {
    let request = any_request(round);
    let words = request.trim_ascii_start();
    let flushes = words.starts_with(b"flush_all") && !words.windows(4).any(|word| word == b"soon");
    if flushes && !round.for_proxy { [request, after_flush()].concat() } else { request }
}

fn any_request(round: &mut Round) -> Vec<u8> {
    match round.rng.u8(..if round.only_key.is_some() { 82 } else { 100 }) {
        0..15 => retrieval(round),
        15..35 => storage(round),
        35..47 => update(round),
        47..60 => meta_get(round),
        60..72 => meta_set(round),
        72..82 => meta_update(round),
        82..85 => keyless(round),
        85..89 => rejected_storage(round),
        _ => invalid(round),
    }
}

struct Key {
    name: String,
    /// memcached updates a counter in place only if no unsent reply refers to it. The two ways treat
    /// marks (fetched, stale, base64) and `ma`'s `T` and `E` differently, so a counter in
    /// use is given none.
    is_counter: bool,
}

impl Round {
    fn key(&mut self) -> Key {
        let name = match self.only_key.clone() {
            Some(key) => key,
            None if self.one_in(4) => self.pick(&COUNTERS).into(),
            None => self.rng.choice(plain_keys()).unwrap(),
        };
        Key { is_counter: is_counter(name.as_bytes()), name }
    }

    /// These `flags` and an `E`, if the servers know them.
    fn newest(&mut self, flags: &str) -> String {
        let flags = format!(" E{} {flags}", self.chosen_cas());
        if since(Release::Newest) { flags } else { String::new() }
    }

    fn value_for(&mut self, key: &Key) -> Vec<u8> {
        if key.is_counter { self.number().to_string().into() } else { self.value() }
    }

    fn signed_expiry(&mut self) -> i64 {
        if self.one_in(15) { -1 } else { self.expiry() }
    }

    fn noreply(&mut self) -> &'static str {
        if self.one_in(4) { " noreply" } else { "" }
    }

    /// Ends a line, now and then with the spacing and the ending that memcached tolerates.
    fn line(&mut self, words: &str) -> Vec<u8> {
        match self.rng.u8(..20) {
            // The newest memcached refuses a line of under four bytes.
            0 if words.len() > 2 => format!("{words}\n"),
            1 if since(Release::Newest) => format!("{} \r\n", words.replace(' ', "  ")),
            1 => format!(" {} \r\n", words.replace(' ', "  ")),
            _ => format!("{words}\r\n"),
        }
        .into()
    }

    fn line_and_value(&mut self, words: &str, value: &[u8]) -> Vec<u8> {
        // After a bad end, memcached gives an `E`'s number to the next item that is stored.
        let end: &[u8] = if self.one_in(30) && !words.contains(" E") { b"!!" } else { b"\r\n" };
        [&self.line(words), value, end].concat()
    }

    /// A meta line, with some of the flags in `optional` and of those that every command takes.
    fn meta(&mut self, verb: &str, key: &Key, fixed: &str, optional: &str) -> String {
        let common = format!("k q O{} Ppath Lpath", self.rng.u32(..));
        let offered = optional.split_whitespace().chain(common.split(' '));
        let mut flags: Vec<_> = offered.filter(|_| self.one_in(3)).collect();
        let encoded =
            !key.is_counter && key.name.len() < 186 && self.one_in(3) && since(Release::System);
        flags.extend(encoded.then_some("b"));
        self.rng.shuffle(&mut flags);
        let key = if encoded { base64(&key.name) } else { key.name.clone() };
        format!("{verb} {key} {fixed} {}", flags.join(" "))
    }
}

fn retrieval(round: &mut Round) -> Vec<u8> {
    let (verb, most) = match round.pick(&["get", "get", "get", "gets", "gat", "gats"]) {
        // memcached closes the connection when it has 2 KiB of an unfinished `gat`.
        verb @ ("gat" | "gats") => (format!("{verb} {}", round.signed_expiry()), 6),
        verb => (verb.into(), round.pick(&[1, 1, 5, 40])),
    };
    let most = if round.only_key.is_some() { 1 } else { most };
    let keys: Vec<_> = (0..round.rng.usize(1..=most)).map(|_| round.key().name).collect();
    // The same happens to a long `get` with spaces before it.
    format!("{verb} {}\r\n", keys.join(" ")).into()
}

fn storage(round: &mut Round) -> Vec<u8> {
    let key = round.key();
    let verbs = ["set", "set", "set", "add", "replace", "cas", "cas", "append", "prepend"];
    let verb = round.pick(if key.is_counter { &verbs[..7] } else { &verbs });
    let (value, key) = (round.value_for(&key), key.name);
    let cas = if verb == "cas" { format!(" {}", round.cas(key.as_bytes())) } else { String::new() };
    let (flags, expiry, noreply) = (round.flags(), round.signed_expiry(), round.noreply());
    let words = format!("{verb} {key} {flags} {expiry} {}{cas}{noreply}", value.len());
    round.line_and_value(&words, &value)
}

fn update(round: &mut Round) -> Vec<u8> {
    let key = round.key().name;
    let words = match round.pick(&["delete", "touch", "incr", "decr"]) {
        // Releases differ on a hold time, and on whether a last `noreply` can be the key.
        "delete" if key == "noreply" => format!("delete {key} 0"),
        "delete" if since(Release::Newest) => format!("delete {key}{}", round.pick(&["", " 5"])),
        "delete" => format!("delete {key}{}", round.pick(&["", "", " 0"])),
        "touch" => format!("touch {key} {}", round.signed_expiry()),
        verb => format!("{verb} {key} {}", round.rng.u8(..)),
    };
    let noreply = round.noreply();
    round.line(&(words + noreply))
}

fn meta_get(round: &mut Round) -> Vec<u8> {
    let key = round.key();
    let mut flags = "v c f s t l u".to_owned();
    if round.one_in(3) {
        flags += &format!(" T{}", round.signed_expiry());
    }
    if !key.is_counter {
        flags += round.pick(&[" h", " h", " h N1000", " R1500"]);
    }
    let cas = round.cas(key.name.as_bytes());
    flags += &round.newest(&format!("C{cas}"));
    let words = round.meta("mg", &key, "", &flags);
    round.line(&words)
}

fn meta_set(round: &mut Round) -> Vec<u8> {
    let key = round.key();
    let value = round.value_for(&key);
    let modes = ["MS", "ME", "MR", "MA", "MP", "I"];
    let mode = round.pick(if key.is_counter { &modes[..3] } else { &modes });
    let (flags, expiry) = (round.flags(), round.signed_expiry());
    let mut optional = format!("{mode} F{flags} T{expiry} C{}", round.cas(key.name.as_bytes()));
    optional += if since(Release::System) { " c" } else { "" };
    optional += &round.newest("s N2000");
    let words = round.meta("ms", &key, &value.len().to_string(), &optional);
    round.line_and_value(&words, &value)
}

fn meta_update(round: &mut Round) -> Vec<u8> {
    let key = round.key();
    let common = format!("C{}", round.cas(key.name.as_bytes()));
    let if_unchanged = if since(Release::System) { &common[..] } else { "" };
    let flags = round.flags();
    let words = match (round.rng.u8(..5), key.is_counter) {
        (0, false) if round.only_key.is_none() => format!("me {}", key.name),
        (0..3, false) => {
            let newest = round.newest(&format!("x F{flags}"));
            round.meta("md", &key, "", &format!("{if_unchanged} I T2000{newest}"))
        }
        (0, true) => round.meta("md", &key, "", if_unchanged),
        // memcached forgets `q` when it creates a counter, so that flag is left out.
        (1, true) if round.one_in(3) => {
            let (key, newest) = (key.name, round.newest("c"));
            return format!("md {key}\r\nma {key} N0 J{} v{newest}\r\n", round.number()).into();
        }
        (1, true) => format!("ma {} N{} J{} v t", key.name, round.expiry(), round.number()),
        // No reply refers to a counter that has just been stored.
        (2, true) => {
            let (key, value, expiry) = (key.name, round.number(), round.pick(&[0, 1000]));
            let flags = format!("T{expiry} t v{}", round.newest("c"));
            return format!("set {key} 0 2000 6\r\n{value}\r\nma {key} {flags}\r\n").into();
        }
        _ => {
            let (mode, delta) = (round.pick(&["MI", "M+", "MD", "M-"]), round.rng.u8(..));
            round.meta("ma", &key, "", &format!("{common} v t c {mode} D{delta}"))
        }
    };
    round.line(&words)
}

fn keyless(round: &mut Round) -> Vec<u8> {
    let flushes = ["flush_all", "flush_all 0", "flush_all noreply", "flush_all 0 noreply"];
    let others = ["mn", "mn", "mn x", "verbosity 0", "verbosity 0 noreply"];
    let choices: &[_] = if round.one_in(8) { &flushes } else { &others };
    let words = round.pick(choices);
    round.line(words)
}

/// The proxy skips the value, as the newest memcached does. Older ones would run it, so they get none.
fn rejected_storage(round: &mut Round) -> Vec<u8> {
    let words = round.pick(&[
        "set KEY x 0 9",
        "set KEY -1 0 9",
        "set KEY x 0 9 noreply",
        "add KEY 0 soon 9",
        "append LONG 0 0 9",
        "set LONG 0 0 9 noreply",
        "cas KEY 0 0 9 x",
        "cas KEY 0 0 9 18446744073709551616",
    ]);
    let line = fill_in(round, words);
    if round.for_proxy || since(Release::Newest) {
        [&line[..], b"flush_all\r\n"].concat()
    } else {
        line
    }
}

fn invalid(round: &mut Round) -> Vec<u8> {
    let mut lines: Vec<_> = include_str!("invalid.txt").lines().collect();
    // Where releases differ, the proxy follows the newest.
    if since(Release::Newest) {
        lines.extend(include_str!("invalid_on_newest.txt").lines());
    }
    let words = round.pick(&lines);
    match words.split_once(" | ") {
        Some((words, value)) => [fill_in(round, words), format!("{value}\r\n").into()].concat(),
        None => fill_in(round, words),
    }
}

fn fill_in(round: &mut Round, words: &str) -> Vec<u8> {
    // memcached would take this key for the option, where the proxy gives the error.
    let key = round.key().name.replace("noreply", "a");
    let words = words.replace("KEY", &key).replace("LONG", &"x".repeat(251));
    round.line(&words)
}

fn read(mut bytes: &[u8], cas_numbers: &mut CasNumbers) -> Vec<String> {
    let mut replies = Vec::new();
    while let Some(end) = memchr::memmem::find(bytes, b"\r\n") {
        let line = String::from_utf8_lossy(&bytes[..end]);
        bytes = &bytes[end + 2..];
        let words: Vec<_> = line.split(' ').collect();
        let (masked, length) = match words[..] {
            ["VALUE", key, flags, length, cas] => {
                cas_numbers.insert(key.into(), cas.parse().unwrap());
                (format!("VALUE {key} {flags} {length} #"), length.parse().ok())
            }
            ["VALUE", _, _, length] => (line.to_string(), length.parse().ok()),
            ["VA", length, ..] => (mask(&words), length.parse().ok()),
            ["HD" | "NS" | "EX" | "NF" | "ME", ..] => (mask(&words), None),
            _ => (line.to_string(), None),
        };
        let value = length.and_then(|length: usize| bytes.split_off(..length + 2));
        replies.push(format!("{masked} | {}", value.unwrap_or_default().escape_ascii()));
    }
    replies.push(format!("then \"{}\" and the close", bytes.escape_ascii()));
    replies
}

/// Hides a meta reply's ages and the CAS numbers that a server gave out, and rounds its TTLs.
fn mask(words: &[&str]) -> String {
    let mask = |word: &&str| {
        let (name, number) = word.split_at(word.find(|c: char| c.is_ascii_digit()).unwrap_or(0));
        match (name, number.parse::<u64>()) {
            ("c" | "cas=", Ok(1..CHOSEN_CAS)) | ("l" | "la=", Ok(_)) => format!("{name}#"),
            // The TTL of an item that the same request has expired wraps around.
            ("t", Ok(0x8000_0000..)) => "t(past)".into(),
            // Some releases give `exp` the wrong sign.
            ("t" | "exp=" | "exp=-", Ok(seconds)) => {
                format!("{name:.1}{}k", (seconds + 500) / 1000)
            }
            _ => word.to_string(),
        }
    };
    words.iter().map(mask).collect::<Vec<_>>().join(" ")
}
