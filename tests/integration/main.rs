//! Black-box tests: the real binary, real memcached servers and real sockets.

mod harness;
