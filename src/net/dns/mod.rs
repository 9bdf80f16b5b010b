//! Looks up host names and SRV records.
//!
//! A question goes down through these modules:
//!
//! 1. `resolver` tries the `pins`, the hosts file and then each search domain. `system` reads the files for that.
//! 2. `name_servers` asks the name servers in order, and follows aliases.
//! 3. `name_server` gets all the records from one of them, even if each reply holds only some. It adds up `samples`,
//!    and `tcp_history` says how long to wait for TCP.
//! 4. `exchange` sends one question and parses its reply.

mod exchange;
mod name_server;
mod name_servers;
mod pins;
mod resolver;
mod samples;
mod system;
mod tcp_history;

pub use self::resolver::{Resolved, Resolver};
