//! The keys and values of a load.
//!
//! A value begins as its key does, so a reply that was meant for another request cannot pass for the right one.

use std::iter::repeat_n;

use super::{
    Shape,
    shape::{Mix, VALUE_SPREAD},
};

/// The length of the part of a key that is its own.
const ID: usize = 20;
/// How many times longer than its median, or shorter, a key of the Twitter mix can be.
const KEY_SPREAD: f64 = 1.75;
const TWITTER_KEY: usize = 36;
const TWITTER_SKEW: f64 = 1.21;

pub struct Items {
    items: Vec<Item>,
    /// What follows the start of the key in the longest value.
    filler: Vec<u8>,
    is_meta: bool,
    /// Of each item and those before it, if they are not all equally popular.
    popularity: Vec<f64>,
}

/// Its key, and then what follows the key in a `VALUE` line.
struct Item {
    text: Box<[u8]>,
    key_len: usize,
    size: usize,
}

impl Items {
    pub fn new(count: usize, value_size: usize) -> Self {
        Self::sized((0..count).map(|_| (ID, value_size)), value_size)
    }

    pub fn of(shape: &Shape) -> Self {
        let items = match shape.mix {
            Mix::Even => Self::new(shape.keys, shape.value_size),
            Mix::Twitter => Self::like_twitter(shape.keys, shape.value_size),
        };
        Self { is_meta: shape.is_meta, ..items }
    }

    fn like_twitter(count: usize, median_value: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let mut around = |median: usize, spread: f64| {
            (median as f64 * spread.powf(random.f64() + random.f64() - 1.0)).round() as usize
        };
        let sizes = (0..count)
            .map(|_| (around(TWITTER_KEY, KEY_SPREAD), around(median_value, VALUE_SPREAD as f64)));
        let popularity = (1..=count).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-TWITTER_SKEW);
            Some(*sum)
        });
        Self { popularity: popularity.collect(), ..Self::sized(sizes, median_value) }
    }

    /// `label` is in every key, so that loads of different sizes can share a server.
    fn sized(sizes: impl Iterator<Item = (usize, usize)>, label: usize) -> Self {
        let item = |(number, (key_len, size)): (usize, (usize, usize))| {
            let mut text = format!("item{label:06}-{number:09}").into_bytes();
            text.extend(repeat_n(b'k', key_len - ID).chain(format!(" 0 {size}\r\n").bytes()));
            Item { text: text.into(), key_len, size }
        };
        let items: Vec<_> = sizes.enumerate().map(item).collect();
        let longest = items.iter().map(|item| item.size).max().unwrap_or(ID);
        let filler = (b'a'..=b'z').cycle().take(longest - ID).collect();
        Self { items, filler, is_meta: false, popularity: Vec::new() }
    }

    /// Changes every value, so that an earlier one is now a wrong reply.
    pub fn renew(&mut self) {
        self.filler[0] += 1;
    }

    pub fn draw(&self, random: &mut fastrand::Rng) -> usize {
        let Some(all) = self.popularity.last() else { return random.usize(..self.items.len()) };
        let drawn = random.f64() * all;
        self.popularity.partition_point(|&sum| sum < drawn)
    }

    pub fn key(&self, item: usize) -> &[u8] {
        let Item { text, key_len, .. } = &self.items[item];
        &text[..*key_len]
    }

    pub fn is_meta(&self) -> bool {
        self.is_meta
    }

    pub fn write_set(&self, item: usize, out: &mut Vec<u8>) {
        let (key, [flags, size]) = (self.key(item), self.flags_and_size(item));
        let line: [&[u8]; 5] = if self.is_meta {
            [b"ms ", key, size, b"", b""]
        } else {
            [b"set ", key, flags, flags, size]
        };
        line.into_iter().chain(self.value(item)).for_each(|part| out.extend_from_slice(part));
    }

    /// The length of a hit: its line and its data.
    pub fn hit_len(&self, item: usize) -> usize {
        self.hit(item).map(<[u8]>::len).sum()
    }

    /// Whether `reply` begins with a `VALUE` line for this item.
    pub fn is_named(&self, item: usize, reply: &[u8]) -> bool {
        reply.strip_prefix(b"VALUE ").is_some_and(|rest| rest.starts_with(self.key(item)))
    }

    /// Whether `reply` begins with exactly this item's hit.
    pub fn is_hit(&self, item: usize, reply: &[u8]) -> bool {
        self.hit(item).try_fold(reply, <[u8]>::strip_prefix).is_some()
    }

    fn hit(&self, item: usize) -> impl Iterator<Item = &[u8]> {
        let line: [&[u8]; 2] = match self.is_meta {
            true => [b"VA", self.flags_and_size(item)[1]],
            false => [b"VALUE ", &self.items[item].text],
        };
        line.into_iter().chain(self.value(item))
    }

    /// Each after a space, and the size with the end of its line.
    fn flags_and_size(&self, item: usize) -> [&[u8]; 2] {
        let Item { text, key_len, .. } = &self.items[item];
        text[*key_len..].split_at(b" 0".len()).into()
    }

    fn value(&self, item: usize) -> [&[u8]; 3] {
        let Item { text, size, .. } = &self.items[item];
        [&text[..ID], &self.filler[..size - ID], b"\r\n"]
    }
}
