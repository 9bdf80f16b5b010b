//! Multigets that are far larger than a client's window.

use std::{
    io::{Read, Write},
    thread,
    time::{Duration, Instant},
};

use super::latency::against_direct;
use crate::{
    error::Result,
    load::{Client, Items, Load, Shape, Workload},
    report::{P50, PEAK, Table, column},
    rig::{Entrant, Relay, Rig, ports},
};

/// The lone memcached is a fourth server, as far away as the proxies' three.
pub fn distant(rig: &Rig) -> Result<Table> {
    const ROUND_TRIP: Duration = Duration::from_millis(2);
    let keys = rig.options.scaled(5000);
    let shape = Shape {
        connections: 1,
        keys,
        keys_per_get: keys,
        value_size: 8192,
        ..Workload::Multiget.shape()
    };
    let servers = rig.servers(4)?;
    let relay = |&port| Relay::start(port, ROUND_TRIP);
    let relays = ports(&servers).iter().map(relay).collect::<Result<Vec<_>>>()?;
    let far: Vec<_> = relays.iter().map(|relay| relay.port).collect();
    let proxies =
        rig.proxies().map(|entrant| rig.start(entrant, &far[1..])).collect::<Result<Vec<_>>>()?;
    for port in ports(&proxies).into_iter().chain([far[0]]) {
        Load::fill(port, shape)?;
    }
    against_direct(rig, "5,000 values, 2 ms away", &[P50], &proxies, far[0], shape)
}

pub fn steady(rig: &Rig) -> Result<Table> {
    const READERS: usize = 10;
    let shape = Shape { keys: 32, value_size: 999_999, ..Workload::Large.shape() };
    let items = Items::new(shape.keys, shape.value_size);
    let keys: Vec<_> = (0..shape.keys).map(|item| items.key(item)).collect();
    let request = [b"get ", &keys.join(&b' ')[..], b"\r\n"].concat();

    let mut table = Table::comparing(&[PEAK], Entrant::Twemproxy.name());
    for entrant in rig.proxies() {
        let servers = rig.servers(3)?;
        let proxy = rig.start(entrant, &ports(&servers))?;
        Load::fill(proxy.port, shape)?;
        let began = Instant::now();
        let served = thread::scope(|scope| {
            let read = || read_steadily(proxy.port, &request).unwrap_or(0);
            let readers = [(); READERS].map(|()| scope.spawn(read));
            let received = readers.into_iter().filter_map(|reader| reader.join().ok());
            received.filter(|&bytes| bytes > shape.keys * shape.value_size).count()
        });
        let figures = vec![
            (column("readers_served", 0), served as f64),
            (column("seconds", 1), began.elapsed().as_secs_f64()),
            (PEAK, proxy.peak_mib()?),
        ];
        table.add("ten readers", entrant.name(), figures);
    }
    Ok(table)
}

/// Reads the reply at 10 MB/s, and returns its length.
fn read_steadily(port: u16, request: &[u8]) -> Result<usize> {
    const TIME_FOR_A_BYTE: Duration = Duration::from_nanos(100);
    let mut stream = Client::connect(port)?.into_stream();
    stream.write_all(request)?;
    let (began, mut buffer, mut received) = (Instant::now(), vec![0; 64 << 10], 0);
    let mut tail = Vec::new();
    while !tail.ends_with(b"\r\nEND\r\n") {
        let count @ 1.. = stream.read(&mut buffer)? else { return Err("it was cut off".into()) };
        received += count;
        tail = [&tail[tail.len().saturating_sub(7)..], &buffer[count.saturating_sub(7)..count]]
            .concat();
        thread::sleep((TIME_FOR_A_BYTE * u32::try_from(received)?).saturating_sub(began.elapsed()));
    }
    Ok(received)
}
