//! Lamping and Veach's jump consistent hash, which memcached's built-in proxy uses by default.

/// The position of `hash` among `servers`.
pub(super) fn bucket(mut hash: u64, servers: usize) -> usize {
    let mut bucket = 0;
    loop {
        hash = hash.wrapping_mul(2_862_933_555_777_941_757).wrapping_add(1);
        // The quotient is rounded before the product is taken, as in memcached. Exact arithmetic would differ.
        let stretch = f64::from(1_u32 << 31) / ((hash >> 33) + 1) as f64;
        let next = ((bucket + 1) as f64 * stretch) as usize;
        if next >= servers {
            return bucket;
        }
        bucket = next;
    }
}
