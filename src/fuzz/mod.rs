//! What each parser must do with any bytes at all. A check panics if it does not.
//!
//! `make fuzz` feeds these checks from libFuzzer, and `cargo test` from seeded mutations of `fuzz/seeds`.
//! No other build has this module.

mod cluster;
mod files;
mod fleet;
mod login;
mod replies;
mod requests;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use xxhash_rust::xxh3::xxh3_64;

pub use self::{
    cluster::cluster,
    files::{config, import},
    fleet::{hints, notice},
    login::login,
    replies::{metadump, replies},
    requests::{binary, text},
};

/// Bytes that arrive in pieces.
struct Stream<'a> {
    bytes: &'a [u8],
    used: usize,
    arrived: usize,
    largest_piece: usize,
    random: fastrand::Rng,
}

impl<'a> Stream<'a> {
    fn whole(bytes: &'a [u8]) -> Self {
        Self { arrived: bytes.len(), ..Self::in_pieces(bytes, 1) }
    }

    fn in_pieces(bytes: &'a [u8], largest_piece: usize) -> Self {
        let random = fastrand::Rng::with_seed(xxh3_64(bytes));
        Self { bytes, used: 0, arrived: 0, largest_piece, random }
    }

    fn unread(&self) -> &'a [u8] {
        &self.bytes[self.used..self.arrived]
    }

    fn consume(&mut self, count: usize) {
        assert!((1..=self.unread().len()).contains(&count), "a step used {count} bytes");
        self.used += count;
    }

    /// Brings the next piece to a parser that asks for `need` bytes in all, and may hold up to `limit`.
    /// Returns false at the end.
    fn wait(&mut self, need: usize, limit: usize) -> bool {
        let held = self.unread().len();
        assert!(need == 0 || need > held, "it waits for {need} bytes and has {held}");
        assert!(need.max(held) <= limit, "it holds {held} bytes and waits for {need}");
        let piece = self.random.usize(1..=self.largest_piece).min(self.bytes.len() - self.arrived);
        self.arrived += piece;
        piece > 0
    }
}

/// What `read` makes of `bytes`, which must not depend on how they are split.
fn however_split<T: PartialEq + std::fmt::Debug>(
    bytes: &[u8],
    read: impl Fn(Stream<'_>) -> T,
) -> T {
    let whole = read(Stream::whole(bytes));
    for largest_piece in [1 + bytes.len() / 512, 2 + bytes.len() / 4] {
        assert_eq!(read(Stream::in_pieces(bytes, largest_piece)), whole);
    }
    whole
}

/// Lets a short input reach the limits: the first `**` and the byte after it, `n`, become
/// `n * n / 4` copies of the two bytes before them.
fn stretched(input: &[u8]) -> Cow<'_, [u8]> {
    match memchr::memmem::find(input, b"**").map(|at| input.split_at(at)) {
        Some((head @ [.., a, b], [_, _, n, tail @ ..])) => {
            [head, &[*a, *b].repeat(usize::from(*n).pow(2) / 4), tail].concat().into()
        }
        _ => input.into(),
    }
}
