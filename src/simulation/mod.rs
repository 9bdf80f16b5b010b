//! Real pools, with their health, journal, procedures and background jobs, between model workers and model
//! servers on a virtual clock. Each seed is one schedule of faults and edits.
//!
//! | tests | what they show |
//! | --- | --- |
//! | `lone` | One proxy, with fast timings and many faults, serves no old value. |
//! | `fleet` | Nor does a fleet of two to five, which also keeps its hits and counters. |
//! | `load` | What a fleet costs each server grows with its size, and no faster. |
//!
//! A debug build has time for a few schedules. `make simulate` runs `SCHEDULES` of each kind, from
//! `FIRST_SEED`, with that many `COPIES` only if it is given. With `TRACE=1` they print the proxies' logs, and every
//! request that a server runs.

mod dice;
mod fleet;
mod load;
mod lone;
mod memcached;
mod network;
mod process;
mod proxy;
mod schedule;
mod worker;
