//! The default scheme, for programs that use the library.

use super::{Member, Placement, RingError, Scheme};

/// The consistent-hash ring on which mcring places keys by default.
///
/// It gives the same answers as a pool with the same names and weights and no placement settings. Servers are
/// identified by their index in the list that the ring was built from.
///
/// ```
/// let servers = [("cache-1.example:11211", 1.0), ("cache-2.example:11211", 2.0)];
/// let ring = mcring::Ring::new(servers)?;
///
/// let owner = ring.owner(b"user:42");
/// println!("user:42 is on {}", servers[owner].0);
/// assert_eq!(ring.failover(b"user:42").collect::<Vec<_>>(), [owner, 1 - owner]);
/// assert!((ring.shares()[1] - 2.0 / 3.0).abs() < 0.02);
/// # Ok::<(), mcring::RingError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Ring(Placement);

impl Ring {
    /// Builds the ring of these names and weights. Their order has no effect on placement.
    ///
    /// # Errors
    ///
    /// If there are no servers or too many, a name is repeated, a weight is not above 0, or the ring would
    /// be too large.
    pub fn new<N: AsRef<str>>(
        servers: impl IntoIterator<Item = (N, f64)>,
    ) -> Result<Self, RingError> {
        let servers: Vec<(N, f64)> = servers.into_iter().collect();
        let members: Vec<Member<'_>> =
            servers.iter().map(|(name, weight)| Member::named(name.as_ref(), *weight)).collect();
        let scheme = Scheme::default();
        scheme.check(&members)?;
        Ok(Self(Placement::new(&scheme, &members)))
    }

    /// The server that owns `key`, in constant time.
    #[inline]
    pub fn owner(&self, key: &[u8]) -> usize {
        self.0.owner(key)
    }

    /// Every server once: the owner of `key`, then the servers that stand in for it, in order.
    pub fn failover<'a>(&'a self, key: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
        self.0.failover(key)
    }

    /// The fraction of all keys that each server owns.
    pub fn shares(&self) -> Vec<f64> {
        self.0.shares()
    }
}
