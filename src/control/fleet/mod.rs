//! The jobs that make one proxy part of a fleet. Proxies never connect to each other: all goes through items
//! on the pool's servers, and `docs/fleet.md` explains how.
//!
//! | job | what it does |
//! | --- | --- |
//! | `courier` | keeps one server's notices and this proxy's board alike, and counts the proxies |
//! | `opener` | opens a list of hints, and announces it |
//! | `upkeep` | looks after the hints that this proxy has left for one server |
//! | `guard` | keeps one server out of service while hints against it are overdue |
//! | `replayer` | has one server's hints replayed, by this proxy (`pass`) or another, or the server flushed (`loss`) |
//! | `loner` | lets a proxy that is alone write to a key's copies without checks |
//! | `rollout` | agrees on a layout with the other proxies, and puts it in force |

pub mod arranger;
pub mod census;
mod changes;
mod counters;
pub mod courier;
mod decision;
pub mod guard;
pub mod loner;
pub mod loss;
mod notices;
pub mod opener;
mod pass;
pub mod post;
pub mod replayer;
pub mod rollout;
mod seating;
pub mod state;
mod survey;
pub mod upkeep;
mod vote;
