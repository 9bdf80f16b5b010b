//! Black-box tests: the real binary, real memcached servers and real sockets.

mod admin;
mod bad_server;
mod binary;
mod chaos;
mod clients;
mod demo;
mod differential;
mod handover;
mod harness;
mod health;
mod keyless;
mod old_values;
mod reload;
mod serving;
mod text;
