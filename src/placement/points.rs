//! The default scheme, as docs/placement.md specifies it.
//!
//! A server's points depend on its own name and weight alone, so an edit moves only the edited server's keys.

use xxhash_rust::xxh3::xxh3_64;

use super::circle::Circle;

pub(crate) const DEFAULT_POINTS_PER_WEIGHT: u32 = 4096;

pub(super) fn point_count(weight: f64, points_per_weight: u32) -> u64 {
    ((weight * f64::from(points_per_weight)).round() as u64).max(1)
}

pub(super) fn circle(
    names: &[String],
    weights: &[f64],
    points_per_weight: u32,
    precedence: &[usize],
) -> Circle {
    Circle::new(precedence, |server| {
        let mut label = format!("{}-", names[server]);
        let stem = label.len();
        (0..point_count(weights[server], points_per_weight)).map(move |index| {
            label.truncate(stem);
            label.push_str(itoa::Buffer::new().format(index));
            xxh3_64(label.as_bytes())
        })
    })
}
