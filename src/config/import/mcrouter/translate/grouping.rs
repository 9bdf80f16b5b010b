//! Joins the branches that one pool with replicas can stand for.

use std::collections::{HashMap, HashSet};

use super::{layout::Copies, walk::Branch};

/// Single servers become replicas of each other, and so do sharded copies on the same servers. Sharded copies on
/// servers of their own stay apart, and are left to `copies`. No two of the results
/// share a server, and the first comes from the first branch.
///
/// `read` has the servers that reads go to. A server from another pool that is only written to, or that each host has
/// for itself, is no replica.
pub(super) fn group(branches: Vec<Branch>, read: &HashSet<usize>) -> Vec<Branch> {
    let mut groups = Vec::<Branch>::new();
    let (mut by_server, mut by_pool, mut by_use) = (HashMap::new(), HashMap::new(), HashMap::new());
    for branch in branches {
        let layout = &branch.layout;
        let (first, is_whole) = (layout.first(), layout.is_whole());
        let pool = (first.pool.clone(), first.tls);
        let usage = (layout.meets(read), first.is_local(), first.tls);
        let overlapping = layout.ids().find_map(|id| by_server.get(&id));
        let alike = by_pool.get(&pool).or(by_use.get(&usage)).filter(|_| is_whole);
        let (index, is_new) =
            (*overlapping.or(alike).unwrap_or(&groups.len()), overlapping.is_none());
        if is_new {
            by_server.extend(layout.ids().map(|id| (id, index)));
        }
        if is_new && is_whole {
            by_pool.entry(pool).or_insert(index);
            by_use.entry(usage).or_insert(index);
        }
        let Some(group) = groups.get_mut(index) else {
            groups.push(branch);
            continue;
        };
        match group.layout.copies {
            _ if is_new => {
                group.layout.servers.extend(branch.layout.servers);
                group.layout.copies = Copies::All;
            }
            Copies::Count(count)
                if group.layout.servers.len() > 1 && is_another_copy(group, &branch) =>
            {
                let is_full = is_whole || count + 1 == group.layout.servers.len();
                group.layout.copies = if is_full { Copies::All } else { Copies::Count(count + 1) };
            }
            _ => {}
        }
        group.fallbacks.extend(branch.fallbacks);
        group.shadow = group.shadow.take().or(branch.shadow);
        group.lifetime = group.lifetime.take().or(branch.lifetime);
    }
    groups
}

fn is_another_copy(group: &Branch, branch: &Branch) -> bool {
    group.layout.hashing != branch.layout.hashing || !group.layout.ids().eq(branch.layout.ids())
}
