//! The order of a cluster's nodes, on which some placements depend.

use std::collections::HashSet;

use super::target::Target;

/// The nodes of the latest list in its order, with each of the `earlier` ones that `is_held` by grace where it
/// was. Among new nodes it goes by name, as ElastiCache would list it, so that its return moves no key.
pub fn merge(
    listed: &[Target],
    earlier: &[Target],
    is_held: impl Fn(&Target) -> bool,
) -> Vec<Target> {
    let mut order = listed.to_vec();
    let known: HashSet<_> = earlier.iter().collect();
    let mut next = 0;
    for node in earlier.iter().filter(|node| is_held(node)) {
        if let Some(position) = order.iter().position(|other| other == node) {
            next = position;
        } else {
            let goes_first = |other: &&Target| !known.contains(other) && *other < node;
            next += order[next..].iter().take_while(goes_first).count();
            order.insert(next, node.clone());
        }
        next += 1;
    }
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nodes are letters, and `z` has been dropped.
    fn merged(listed: &str, earlier: &str) -> String {
        let nodes = |text: &str| Vec::from_iter(text.chars().map(|it| Target::Host(it.into(), 1)));
        let order = merge(&nodes(listed), &nodes(earlier), |node| *node != nodes("z")[0]);
        order.iter().map(|node| node.address().to_string().remove(0)).collect()
    }

    #[test]
    fn order_is_the_endpoints() {
        assert_eq!([merged("cab", ""), merged("bca", "cazb")], ["cab", "bca"]);
    }

    #[test]
    fn missing_nodes_stay_where_they_were() {
        for listed in ["dab", "cab", "cda", "d"] {
            assert_eq!(merged(listed, "cdab"), "cdab");
        }
    }

    #[test]
    fn sorted_lists_stay_sorted_whichever_of_them_a_proxy_has_seen() {
        assert_eq!(merged("abde", "ace"), "abcde");
        assert_eq!(merged("abde", &merged("abce", "ace")), "abcde");
    }
}
