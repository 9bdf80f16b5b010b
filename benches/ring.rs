//! The ring against the usual alternative: 160 MD5 points a server, found by binary search.
//!
//! Both sides hash the key. Run it with `cargo bench --bench ring`.

use std::{hint::black_box, time::Duration};

use criterion::{BenchmarkId, Criterion, Throughput};
use mcring::Ring;
use md5::{Digest, Md5};

/// Enough distinct keys that a large ring's look-ups miss the nearer CPU caches, as they do in service.
const KEYS: usize = 100_000;

/// Sorted points, each with its server.
struct Ketama(Vec<(u32, u32)>);

impl Ketama {
    fn new(servers: &[(String, f64)]) -> Self {
        let mut points = Vec::new();
        for (server, (name, _)) in (0..).zip(servers) {
            for index in 0..40 {
                points.extend(
                    words(format!("{name}-{index}").as_bytes()).map(|point| (point, server)),
                );
            }
        }
        points.sort_unstable();
        Self(points)
    }

    fn owner(&self, key: &[u8]) -> usize {
        let [hash, ..] = words(key);
        let next = self.0.partition_point(|&(point, _)| point < hash);
        self.0.get(next).unwrap_or(&self.0[0]).1 as usize
    }
}

fn words(text: &[u8]) -> [u32; 4] {
    let digest = u128::from_le_bytes(Md5::digest(text).into());
    [0, 32, 64, 96].map(|shift| (digest >> shift) as u32)
}

fn servers(count: usize) -> Vec<(String, f64)> {
    (0..count).map(|index| (format!("cache-{index}.example:11211"), 1.0)).collect()
}

fn look_up(criterion: &mut Criterion) {
    let keys: Vec<String> = (0..KEYS).map(|index| format!("user:{index:08}:profile")).collect();
    let mut group = criterion.benchmark_group("look-up");
    group.throughput(Throughput::Elements(1));
    for count in [10, 100, 1000] {
        let (ring, ketama) = (Ring::new(servers(count)).unwrap(), Ketama::new(&servers(count)));
        let mut keys = keys.iter().map(String::as_bytes).cycle();
        let mut key = || black_box(keys.next().unwrap_or_default());
        group.bench_function(BenchmarkId::new("ring", count), |bencher| {
            bencher.iter(|| ring.owner(key()))
        });
        group.bench_function(BenchmarkId::new("ketama", count), |bencher| {
            bencher.iter(|| ketama.owner(key()))
        });
    }
}

fn build(criterion: &mut Criterion) {
    let servers = servers(1000);
    let mut group = criterion.benchmark_group("build");
    group.sample_size(10).measurement_time(Duration::from_secs(3));
    group
        .bench_function("ring/1000", |bencher| bencher.iter(|| Ring::new(servers.iter().cloned())));
}

fn main() {
    let brief = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1));
    let mut criterion = brief.configure_from_args();
    look_up(&mut criterion);
    build(&mut criterion);
    criterion.final_summary();
}
