//! Small gets and sets allocate nothing. The proxy runs inside this process, under a counting allocator,
//! which is why this test has a binary to itself.

use std::{
    alloc::System,
    io::{Read, Write},
    os::unix::net::UnixStream,
    path::Path,
    thread,
};

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

use crate::process::{Process, eventually, tool};

#[expect(dead_code, reason = "the integration tests use the rest")]
#[path = "integration/harness/process.rs"]
mod process;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn connect(socket: &Path) -> UnixStream {
    eventually("it listens", || UnixStream::connect(socket).is_ok());
    UnixStream::connect(socket).unwrap()
}

#[test]
fn small_requests_allocate_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let _servers = ["a", "b"].map(|name| {
        let socket = folder.path().join(name);
        let server = Process::spawn(tool("memcached").args(["-u", "root", "-s"]).arg(&socket));
        connect(&socket);
        server
    });
    let file = "threads = 1\n[pools.main]\nlisten = 'unix:DIR/proxy'\n\
                servers = ['unix:DIR/a', 'unix:DIR/b']\ntimeout = '20s'\nhealth.interval = '1h'";
    let file = file.replace("DIR", folder.path().to_str().unwrap());
    let config = mcring::Config::parse(file.as_bytes(), "test".as_ref()).unwrap();
    thread::spawn(|| mcring::run(config, None));

    let value = "v".repeat(100);
    let exchanges = (0..10).flat_map(|n| {
        let hit = format!("VALUE k{n} 0 100\r\n{value}\r\n");
        [
            (format!("set k{n} 0 0 100\r\n{value}\r\n"), "STORED\r\n".to_owned()),
            (format!("get k{n}\r\n"), format!("{hit}END\r\n")),
            (
                format!("get k{n} absent k0\r\n"),
                format!("{hit}VALUE k0 0 100\r\n{value}\r\nEND\r\n"),
            ),
            (format!("mg k{n} v\r\n"), format!("VA 100\r\n{value}\r\n")),
        ]
    });
    let mut exchanges: Vec<(String, String)> = exchanges.collect();
    // One at a time, and then all in one pipeline.
    let requests_in_a_round = 2 * exchanges.len();
    exchanges.push(exchanges.iter().cloned().unzip());

    let (mut client, mut buffer) = (connect(&folder.path().join("proxy")), vec![0; 1 << 16]);
    let mut run = |rounds| {
        for (request, reply) in exchanges.iter().cycle().take(rounds * exchanges.len()) {
            client.write_all(request.as_bytes()).unwrap();
            client.read_exact(&mut buffer[..reply.len()]).unwrap();
            assert_eq!(&buffer[..reply.len()], reply.as_bytes());
        }
    };
    run(10);
    let region = Region::new(ALLOCATOR);
    run(250);
    let (counts, requests) = (region.change(), 250 * requests_in_a_round);
    let allocations = counts.allocations + counts.reallocations;
    println!("{allocations} allocations in {requests} requests");
    // Buffers may still grow to a new high-water mark, housekeeping trims the spare ones, and each second that this
    // takes has a read of the fleet's notices. Each kind of request is an eighth of them all.
    assert!(allocations < requests / 20);
}
