//! TLS and logins, towards clients and towards servers.

mod client_login;
mod client_tls;
mod guarded_servers;
mod real_clients;
mod secrets;
mod server_login;
mod server_tls;

use crate::harness::{Client, keys};

const PASSWORD: &str = "open-sesame";

/// Text whose period is a prime, so that a piece that is lost, repeated or out of order shows.
fn noise(length: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(length as u64);
    let period: String = (0..length.min(1009)).map(|_| rng.alphanumeric()).collect();
    period.repeat(length.div_ceil(1009))[..length].into()
}

/// Pipelines values around the sizes of a TLS record and of the buffers, and many small ones.
#[track_caller]
fn assert_carries_heavy_traffic(client: &mut Client) {
    let large = [4096, 16_383, 16_384, 16_385, 65_535, 65_536, 65_537, 300_000, 1_000_000];
    let (mut requests, mut expected) = (String::new(), String::new());
    for (key, length) in keys(2000).iter().zip(large.into_iter().chain((0..200).cycle())) {
        let value = noise(length);
        requests += &format!("set {key} 0 0 {length}\r\n{value}\r\nget {key} {key}\r\n");
        let item = format!("VALUE {key} 0 {length}\r\n{value}\r\n");
        expected += &format!("STORED\r\n{item}{item}END\r\n");
    }
    assert!(client.exchange(&requests) == expected, "the replies differ");
}
