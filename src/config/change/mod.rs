//! Compares two layouts of a pool, for `mcring plan` and for the log's summary of an edit.
//!
//! `servers` matches the two lists. `pool` then works out which keys get another owner, and `copies` which copies must
//! be made. `reshuffle` recognises the edits that move far more than they need to, and `modulo` gives a figure to
//! compare with.

mod copies;
mod modulo;
mod pool;
mod reshuffle;
mod servers;

pub(crate) use self::{
    pool::{Change, Move},
    reshuffle::Reshuffle,
    servers::ServerChange,
};
