//! The keys and values of a load.
//!
//! A value begins with its key, so a reply that was meant for another request cannot pass for the right one.

const KEY: usize = 20;

pub struct Items {
    keys: Vec<[u8; KEY]>,
    /// What follows the key in a `VALUE` line.
    flags_and_size: Vec<u8>,
    /// What follows the key in a value, and the line ending after it.
    filler: Vec<u8>,
}

impl Items {
    pub fn new(count: usize, value_size: usize) -> Self {
        // The size is in the key, so that loads of different sizes can share a server.
        let key = |number| {
            let mut key = [0; KEY];
            key.copy_from_slice(format!("item{value_size:06}-{number:09}").as_bytes());
            key
        };
        let letters = (b'a'..=b'z').cycle().take(value_size - KEY);
        Self {
            keys: (0..count).map(key).collect(),
            flags_and_size: format!(" 0 {value_size}\r\n").into_bytes(),
            filler: letters.chain(*b"\r\n").collect(),
        }
    }

    /// Changes every value, so that an earlier one is now a wrong reply.
    pub fn renew(&mut self) {
        self.filler[0] += 1;
    }

    pub fn key(&self, item: usize) -> &[u8] {
        &self.keys[item]
    }

    pub fn write_set(&self, item: usize, out: &mut Vec<u8>) {
        let key = self.key(item);
        for part in [b"set ", key, b" 0", &self.flags_and_size, key, &self.filler] {
            out.extend_from_slice(part);
        }
    }

    /// The length of a hit: its `VALUE` line and its data.
    pub fn hit_len(&self) -> usize {
        b"VALUE ".len() + 2 * KEY + self.flags_and_size.len() + self.filler.len()
    }

    /// Whether `reply` begins with a `VALUE` line for this item.
    pub fn is_named(&self, item: usize, reply: &[u8]) -> bool {
        reply.strip_prefix(b"VALUE ").is_some_and(|rest| rest.starts_with(self.key(item)))
    }

    /// Whether `reply` begins with exactly this item's hit.
    pub fn is_hit(&self, item: usize, reply: &[u8]) -> bool {
        let key = self.key(item);
        let parts = [b"VALUE ", key, &self.flags_and_size, key, &self.filler];
        parts.into_iter().try_fold(reply, <[u8]>::strip_prefix).is_some()
    }
}
