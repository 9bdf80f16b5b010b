//! Clients that ask for more than they take, and a server that takes nothing, while a bystander is served.

use std::{
    io::{ErrorKind, Read, Write},
    net::TcpStream,
    thread,
    time::{Duration, Instant},
};

use super::outage::held_by;
use crate::{
    error::Result,
    load::{Client, Items, Load, Shape, Tally, Workload},
    report::{Figures, P99, PEAK, Table, column},
    rig::{Entrant, Process, Rig, SERVERS, SETTLE, ports},
};

const BYTES: usize = 2 << 30;
const CROWD: usize = 200;
const HOLD: Duration = Duration::from_secs(4);
/// Sets go on until all are sent, or for this long.
const LONGEST: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq)]
enum Abuse {
    Gets,
    Multiget,
    Crowd,
    HungSets,
}

pub fn abuse(rig: &Rig) -> Result<Table> {
    let cases = [
        ("unread gets", Abuse::Gets),
        ("unread multiget", Abuse::Multiget),
        ("many clients, unread gets", Abuse::Crowd),
        ("sets at a hung server", Abuse::HungSets),
    ];
    let mut table = Table::comparing(&[PEAK], Entrant::Twemproxy.name());
    for (case, abuse) in cases {
        for entrant in rig.proxies() {
            let servers = rig.servers(SERVERS)?;
            let proxy = rig.start(entrant, &ports(&servers))?;
            let figures = suffer(rig, abuse, &proxy, &servers[0]);
            table.add(
                case,
                entrant.name(),
                figures.map_err(|error| proxy.blame(format!("{case}: {error}")))?,
            );
        }
    }
    Ok(table)
}

fn suffer(rig: &Rig, abuse: Abuse, proxy: &Process, victim: &Process) -> Result<Figures> {
    let (large, small) =
        (Workload::Large.shape(), Shape { keys: 2000, ..Workload::Single.shape() });
    Load::fill(proxy.port, large)?;
    Load::fill(proxy.port, small)?;
    let items = Items::new(large.keys, large.value_size);
    let requests = rig.options.scaled(BYTES).div_ceil(large.value_size);
    let keys = (0..large.keys).cycle().take(requests).map(|item| items.key(item));
    let (script, repeats) = match abuse {
        Abuse::Gets | Abuse::Crowd => {
            (keys.flat_map(|key| [b"get ", key, b"\r\n"].concat()).collect(), 1)
        }
        Abuse::Multiget => {
            ([b"get ", &keys.collect::<Vec<_>>().join(&b' ')[..], b"\r\n"].concat(), 1)
        }
        Abuse::HungSets => {
            let (owned, mut sets) = (held_by(victim, large)?, Vec::new());
            owned.iter().for_each(|&item| items.write_set(item, &mut sets));
            if owned.is_empty() {
                return Err("the server that is to hang owns no key".into());
            }
            (sets, requests.div_ceil(owned.len()))
        }
    };
    let count = if abuse == Abuse::Crowd { rig.options.scaled(CROWD) } else { 1 };
    let abusers = (0..count).map(|_| Abuser::connect(proxy.port)).collect::<Result<Vec<_>>>()?;

    // The bystander's key is not on the hung server, so any trouble that it has is the proxy's doing.
    let on_victim = held_by(victim, small)?;
    let elsewhere =
        (0..small.keys).find(|item| !on_victim.contains(item)).ok_or("one server owns all keys")?;
    let key = Items::new(small.keys, small.value_size).key(elsewhere).to_vec();
    let mut bystander = Client::connect(proxy.port)?;
    let value = bystander.get(&key)?.ok_or("the bystander's item is missing")?;

    let before = proxy.resident_mib()?;
    if abuse == Abuse::HungSets {
        victim.freeze()?;
    }
    let mut tally = Tally::default();
    let sent = thread::scope(|scope| -> Result<usize> {
        let flood = scope.spawn(|| flood(abusers, &script, repeats, abuse == Abuse::HungSets));
        while !flood.is_finished() {
            let asked = Instant::now();
            match bystander.get(&key) {
                Ok(Some(read)) if read == value => tally.hits += 1,
                Ok(Some(_)) => return Err("the bystander read a wrong value".into()),
                Ok(None) | Err(_) => tally.errors += 1,
            }
            tally.record(asked.elapsed());
            thread::sleep(PAUSE);
        }
        Ok(flood.join().map_err(|_| "the abusers panicked")?)
    })?;
    victim.thaw()?;
    thread::sleep(SETTLE);
    Ok(vec![
        (column("sent_MiB", 1), sent as f64 / f64::from(1 << 20)),
        (column("before_MiB", 1), before),
        (PEAK, proxy.peak_mib()?),
        (column("after_MiB", 1), proxy.resident_mib()?),
        (column("others_served", 0), tally.hits as f64),
        (column("others_failed", 0), tally.errors as f64),
        (P99, tally.percentile(99)),
    ])
}

struct Abuser {
    stream: TcpStream,
    sent: usize,
    cut_off: bool,
}

impl Abuser {
    fn connect(port: u16) -> Result<Self> {
        let stream = Client::connect(port)?.into_stream();
        stream.set_nonblocking(true)?;
        Ok(Self { stream, sent: 0, cut_off: false })
    }

    /// Returns whether the proxy took anything.
    fn push(&mut self, script: &[u8]) -> bool {
        let written = self.stream.write(&script[self.sent % script.len()..]);
        self.cut_off = written.as_ref().is_err_and(|error| error.kind() != ErrorKind::WouldBlock);
        written.map(|count| self.sent += count).is_ok()
    }
}

/// Sends `script` `repeats` times from each abuser, as far as the proxy allows. Returns the bytes sent.
fn flood(mut abusers: Vec<Abuser>, script: &[u8], repeats: usize, reads_replies: bool) -> usize {
    let began = Instant::now();
    let has_more = |abuser: &Abuser| !abuser.cut_off && abuser.sent < script.len() * repeats;
    let mut replies = [0; 16 << 10];
    while began.elapsed()
        < if reads_replies && abusers.iter().any(has_more) { LONGEST } else { HOLD }
    {
        let mut progress = false;
        for abuser in &mut abusers {
            progress |= has_more(abuser) && abuser.push(script);
            if reads_replies {
                // They are a mix of errors and STORED that depends on the proxy, and are not the subject.
                let _ = abuser.stream.read(&mut replies);
            }
        }
        if !progress {
            thread::sleep(PAUSE);
        }
    }
    abusers.iter().map(|abuser| abuser.sent).sum()
}
