//! `make run`: the line and the address that it prints work, and Ctrl-C leaves nothing behind.

use std::{
    io::{BufRead, BufReader, pipe},
    path::Path,
    process::Command,
};

use crate::harness::{Client, Port, Process, Signal, mcring, output_of, tool};

#[test]
fn demo_prints_a_line_that_works_and_cleans_up() {
    // The script takes the first free ports from the one that it is given.
    let ports = Port::claim_run(5);
    let memcached = tool("memcached");
    let folder = Path::new(memcached.get_program()).parent().unwrap().display().to_string();
    let (output, writer) = pipe().unwrap();
    // Tests run in the background inherit an ignored SIGINT, which a shell script cannot trap.
    let mut demo = Process::spawn(
        Command::new("env")
            .args(["--default-signal=INT", concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/demo")])
            .arg(mcring().get_program())
            .arg(ports[0].number().to_string())
            .env("PATH", format!("{}:{folder}", std::env::var("PATH").unwrap()))
            .stdout(writer),
    );
    let mut lines = BufReader::new(output).lines().map(Result::unwrap);
    let example = lines.find(|line| line.contains("greeting")).expect("no line to try");
    let page = lines.find_map(|line| Some(line.strip_prefix("The status page is at ")?.to_owned()));
    let replies = std::panic::catch_unwind(|| {
        let status = output_of(mcring().args(["status", "--admin", &page.unwrap()]));
        assert!(status.starts_with("mcring "), "{status}");
        output_of(Command::new("sh").args(["-c", &example]))
    });

    demo.signal(Signal::INT);
    assert!(demo.wait().success());
    assert_eq!(replies.unwrap(), "STORED\r\nVALUE greeting 0 5\r\nhello\r\nEND\r\n");
    assert!(ports.iter().all(|port| Client::try_connect(&port.address()).is_err()));
}
