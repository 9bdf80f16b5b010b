//! Keeps the copies of a key alike, so that together they behave as one memcached.
//!
//! A command runs on the *first* copy alone, which decides. The others then *follow*: each is given the result, or
//! loses its item. Proxies cannot see each other's key locks, so three rules keep them out of each other's way:
//!
//! | change to a follower | what guards it |
//! | --- | --- |
//! | One item replaces another. | A compare-and-swap, on a version that was read before the first copy was. So a follower never goes back to an earlier value. |
//! | An item is added. | There is no version to compare, so the source is checked afterwards. A copy of an item that was read also takes the key's `lock`. |
//! | An item is removed. | The `lock`, so that nobody refills one copy from another while they go. |
//!
//! A proxy that knows itself to be the only one needs none of that for a `set`, and sends it to all copies at once.
//!
//! A copy that is ejected, stale or does not answer is *passed*. It gets a hint, and the others get a note that
//! names it, so that no proxy copies from it before that hint is replayed.

mod copies;
mod fill;
mod follow;
mod gather;
mod key_on_server;
mod lock;
mod overtaken;
mod refill;
mod run;
mod spread;

pub(super) use overtaken::may_differ;
pub use refill::{Refilled, refill};
pub(super) use run::run;
