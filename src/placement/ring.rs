//! The default scheme, as docs/placement.md specifies it.
//!
//! A server's points depend on its own name and weight alone, so an edit moves only the edited server's keys.

use xxhash_rust::xxh3::xxh3_64;

use super::{Circle, MAX_POINTS, MAX_SERVERS, Member, Placement, Scheme};

pub(crate) const DEFAULT_POINTS_PER_WEIGHT: u32 = 4096;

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

/// Why keys cannot be placed on a list of servers.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error(transparent)]
pub struct RingError(pub(super) Flaw);

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(super) enum Flaw {
    #[error("there are no servers; list at least one")]
    Empty,
    #[error("{0} servers is more than the limit of {MAX_SERVERS}; split them into several pools")]
    TooManyServers(usize),
    #[error(
        "the ring is too large: {0} points, and the limit is {MAX_POINTS}; \
         use smaller weights (only their ratios matter) or lower points_per_weight"
    )]
    TooManyPoints(u64),
    #[error("the weight of {label:?} must be {expected}")]
    Weight { server: usize, label: String, expected: &'static str },
    #[error(
        "duplicate server: two would be placed as {identity:?}; remove one, or give it another name"
    )]
    Duplicate { server: usize, identity: String },
}

impl RingError {
    /// The index of the server at fault, if it is one server.
    pub(crate) fn server(&self) -> Option<usize> {
        match self.0 {
            Flaw::Weight { server, .. } | Flaw::Duplicate { server, .. } => Some(server),
            Flaw::Empty | Flaw::TooManyServers(_) | Flaw::TooManyPoints(_) => None,
        }
    }
}

pub(super) fn point_count(weight: f64, points_per_weight: u32) -> u64 {
    ((weight * f64::from(points_per_weight)).round() as u64).max(1)
}

pub(super) fn circle(
    names: &[String],
    weights: &[f64],
    points_per_weight: u32,
    precedence: &[usize],
) -> Circle {
    Circle::new(precedence, |server| {
        let mut label = format!("{}-", names[server]);
        let stem = label.len();
        (0..point_count(weights[server], points_per_weight)).map(move |index| {
            label.truncate(stem);
            label.push_str(itoa::Buffer::new().format(index));
            xxh3_64(label.as_bytes())
        })
    })
}
