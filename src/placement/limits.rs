//! The limits on a list of servers, and the error of a list that keys cannot be placed on.

/// The most servers in one pool.
pub(crate) const MAX_SERVERS: usize = 4096;
/// The most points on one ring.
pub(crate) const MAX_POINTS: u64 = 1 << 24;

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
    #[error("owners = {owners}, but the list has only {servers}; lower owners, or add servers")]
    TooManyOwners { owners: usize, servers: usize },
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
            Flaw::Empty
            | Flaw::TooManyServers(_)
            | Flaw::TooManyOwners { .. }
            | Flaw::TooManyPoints(_) => None,
        }
    }
}
