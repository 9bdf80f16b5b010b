//! memcached's error lines that more than one part of the protocol gives.

pub const BAD_FORMAT: &[u8] = b"CLIENT_ERROR bad command line format\r\n";
pub const BAD_CHUNK: &[u8] = b"CLIENT_ERROR bad data chunk\r\n";
pub const TOO_LARGE: &[u8] = b"SERVER_ERROR object too large for cache\r\n";
pub const NO_FLUSH: &[u8] = b"CLIENT_ERROR flush_all not allowed\r\n";
