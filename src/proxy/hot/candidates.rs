//! Counts the reads of keys that are not hot yet, in fixed memory.
//!
//! Each bucket is a Misra-Gries summary of the keys that hash to it. A count is never too high, so a key has to stand
//! out from the traffic around it.

const BUCKETS: usize = 1024;
const WAYS: usize = 4;

pub struct Candidates(Box<[[Candidate; WAYS]]>);

#[derive(Clone, Copy, Default)]
struct Candidate {
    /// The half of its key's hash that does not choose the bucket.
    tag: u32,
    count: u32,
}

impl Default for Candidates {
    fn default() -> Self {
        Self(vec![Default::default(); BUCKETS].into())
    }
}

impl Candidates {
    /// Returns the key's count.
    #[inline]
    pub fn add(&mut self, hash: u64, weight: u32) -> u32 {
        let (bucket, tag) = (&mut self.0[hash as usize % BUCKETS], (hash >> 32) as u32);
        let own = bucket.iter().position(|it| it.tag == tag);
        let Some(kind) = own.or_else(|| bucket.iter().position(|it| it.count == 0)) else {
            bucket.iter_mut().for_each(|it| it.count -= 1);
            return 0;
        };
        bucket[kind] = Candidate { tag, count: bucket[kind].count.saturating_add(weight) };
        bucket[kind].count
    }

    pub fn clear(&mut self) {
        self.0.fill(Default::default());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hot_key_stands_out_from_a_million_cold_ones_and_none_of_those_does() {
        let (mut candidates, mut random) = (Candidates::default(), fastrand::Rng::with_seed(1));
        let (mut hot, mut hottest_of_the_rest) = (0, 0);
        for _ in 0..1000 {
            hot = candidates.add(7 << 32, 1);
            let rest = (0..1000).map(|_| candidates.add(random.u64(..), 1)).max();
            hottest_of_the_rest = hottest_of_the_rest.max(rest.unwrap());
        }
        assert!(hot > 700 && hottest_of_the_rest <= 2, "{hot}, {hottest_of_the_rest}");
    }

    #[test]
    fn hot_keys_in_one_bucket_do_not_hide_each_other() {
        let mut candidates = Candidates::default();
        let mut round = || [1, 2, 3, 4].map(|tag| candidates.add(tag << 32, 1));
        assert_eq!([(); 3].map(|()| round()), [[1; 4], [2; 4], [3; 4]]);
    }
}
