//! Spares whose stand-in copies can meet other items.

use crate::config::PoolConfig;

pub(super) fn of_pools(pools: &[PoolConfig]) -> impl Iterator<Item = (&PoolConfig, &'static str)> {
    pools.iter().filter_map(|spare| {
        let is_its_spare = |user: &&PoolConfig| {
            user.spare.as_ref().is_some_and(|link| link.pool == spare.name)
        };
        let trouble = match pools.iter().filter(is_its_spare).count() {
            0 => return None,
            _ if !spare.is_only_a_spare => {
                "it is a spare and has keys of its own too, which a stand-in copy can replace or be \
                 taken for, and which are lost if it has to be flushed; give the spare its own servers"
            }
            1 => return None,
            _ => {
                "it is the spare of several pools, so in an outage their items meet if they have \
                 the same key; unless their keys differ, give each pool its own spare"
            }
        };
        Some((spare, trouble))
    })
}
