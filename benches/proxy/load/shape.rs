//! What a load looks like, and the standard ones.

use std::time::Duration;

use clap::ValueEnum;

use super::Link;

/// How many times longer than its median, or shorter, a value of the Twitter mix can be.
pub const VALUE_SPREAD: usize = 6;

#[derive(Clone, Copy)]
pub struct Shape {
    pub connections: usize,
    /// How many connections may have a batch out at once. The rest wait their turn.
    pub most_busy: usize,
    /// Requests in a batch.
    pub depth: usize,
    pub keys_per_get: usize,
    /// Or the median, if they differ.
    pub value_size: usize,
    pub mix: Mix,
    /// It sends `mg` and `ms`, with one key to a read.
    pub is_meta: bool,
    pub link: Link,
    pub set_percent: u32,
    pub keys: usize,
    /// A connection's mean rest between batches.
    pub pause: Duration,
    /// Misses and `SERVER_ERROR` are counted, where otherwise they end the run. A wrong value always does.
    pub may_fail: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mix {
    /// All items have one size, and are equally popular.
    Even,
    /// Sizes and popularity vary as in Twitter's caches (Yang, Yue and Rashmi, OSDI 2020).
    Twitter,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Workload {
    /// One connection, one request at a time; 100-byte values, 10% sets
    Single,
    /// The same from 128 connections
    Many,
    /// The same with sets alone
    Writes,
    /// 32 connections with batches of 32 requests
    Pipeline,
    /// 32 connections that get 50 keys at a time; no sets
    Multiget,
    /// 16 connections, 100 KB values
    Large,
    /// 128 connections; keys of about 36 bytes and values of about 224, 14% sets, Zipf 1.21
    Twitter,
    /// `many` in the meta protocol
    Meta,
    /// `many` over TLS
    Tls,
    /// 16 clients that connect for each request
    Reconnect,
}

impl Workload {
    /// Those that every scenario can run. The race has the rest too.
    pub const BASIC: &[Self] =
        &[Self::Single, Self::Many, Self::Writes, Self::Pipeline, Self::Multiget, Self::Large];

    pub fn shape(self) -> Shape {
        let single = Shape {
            connections: 1,
            most_busy: usize::MAX,
            depth: 1,
            keys_per_get: 1,
            value_size: 100,
            mix: Mix::Even,
            is_meta: false,
            link: Link::Plain,
            set_percent: 10,
            keys: 20_000,
            pause: Duration::ZERO,
            may_fail: false,
        };
        match self {
            Self::Single => single,
            Self::Many => Shape { connections: 128, ..single },
            Self::Writes => Shape { connections: 128, set_percent: 100, ..single },
            Self::Pipeline => Shape { connections: 32, depth: 32, ..single },
            Self::Multiget => Shape { connections: 32, keys_per_get: 50, set_percent: 0, ..single },
            Self::Large => Shape { connections: 16, value_size: 100_000, keys: 400, ..single },
            Self::Twitter => Shape {
                connections: 128,
                value_size: 224,
                mix: Mix::Twitter,
                set_percent: 14,
                keys: 100_000,
                ..single
            },
            Self::Meta => Shape { connections: 128, is_meta: true, ..single },
            Self::Tls => Shape { connections: 128, link: Link::Tls, ..single },
            Self::Reconnect => Shape { connections: 16, link: Link::Reconnecting, ..single },
        }
    }
}

impl Shape {
    pub fn largest_value(self) -> usize {
        self.value_size * if self.mix == Mix::Twitter { VALUE_SPREAD } else { 1 }
    }

    /// For going through the same items quickly, with too little in flight to set a proxy's peak memory.
    pub fn bulk(self) -> Self {
        let depth = (8_000 / self.value_size).clamp(1, 32);
        let link = if self.link == Link::Tls { Link::Tls } else { Link::Plain };
        Self { connections: 4, link, depth, keys_per_get: 1, pause: Duration::ZERO, ..self }
    }
}
