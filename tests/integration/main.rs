//! Black-box tests: the real binary, real memcached servers and real sockets.

mod abuse;
mod admin;
mod bad_server;
mod binary;
mod chaos;
mod client_limit;
mod clients;
mod demo;
mod differential;
mod dns;
mod docker;
mod handover;
mod harness;
mod health;
mod keyless;
mod offline;
mod old_values;
mod package;
mod released;
mod reload;
mod scaling_example;
mod security;
mod serving;
mod takeover;
mod text;
