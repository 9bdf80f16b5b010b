//! The 32-bit rings of other programs: ketama (twemproxy, libmemcached, spymemcached) and Dalli's.

use md5::{Digest, Md5};
use sha1::Sha1;

use super::circle::Circle;

/// The MD5 digests of a server of average weight. Each gives four points.
pub(super) const DIGESTS: u32 = 40;
const POINTS: u32 = 4 * DIGESTS;

/// Where a 32-bit hash lies on the circle.
pub(super) fn position(hash: u32) -> u64 {
    u64::from(hash) << 32
}

/// Each server's digest count. The single-precision steps are part of the scheme: they give 25 equal
/// servers 39 digests each.
pub(super) fn weighted_digests(weights: &[f64]) -> Vec<u32> {
    let total = weights.iter().sum::<f64>() as f32;
    let servers = weights.len() as f32;
    weights
        .iter()
        .map(|&weight| (weight as f32 / total * POINTS as f32 / 4.0 * servers) as u32)
        .collect()
}

pub(super) fn circle(identities: &[String], digests: &[u32], precedence: &[usize]) -> Circle {
    Circle::new(precedence, |server| {
        (0..digests[server]).flat_map(move |index| {
            let digest =
                u128::from_le_bytes(Md5::digest(format!("{}-{index}", identities[server])).into());
            [0, 32, 64, 96].map(|shift| position((digest >> shift) as u32))
        })
    })
}

/// Dalli's ring, mirrored.
pub(super) fn dalli_circle(identities: &[String], weights: &[f64], precedence: &[usize]) -> Circle {
    let total = weights.iter().sum::<f64>() as u64;
    Circle::new(precedence, |server| {
        let points = weights.len() as u64 * u64::from(POINTS) * weights[server] as u64 / total;
        (0..points).map(move |index| {
            let [a, b, c, d, ..]: [u8; 20] =
                Sha1::digest(format!("{}:{index}", identities[server])).into();
            position(!u32::from_be_bytes([a, b, c, d]))
        })
    })
}
