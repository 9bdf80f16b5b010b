//! Which of a cluster's lists of nodes is believed.
//!
//! Any node may give the answer, and one that lags gives an earlier list, so the version must not go back. Yet a
//! cluster that is made anew counts from the start. The time is passed in.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use crate::protocol::cluster::{Node, NodeList};

/// How long nothing but lower versions must be heard. Nodes lag by seconds.
const LONGEST_LAG: Duration = Duration::from_mins(1);
/// How many answers in a row must dispute the list in use, however much time has passed.
const DISPUTES: u32 = 3;

#[derive(Default)]
pub struct Versions {
    in_use: Option<NodeList>,
    /// When the answers began to dispute it, and how many have.
    disputed: Option<(Instant, u32)>,
}

impl Versions {
    pub fn nodes(&self) -> &[Node] {
        self.in_use.as_ref().map_or(&[], |list| &list.nodes)
    }

    /// The list to use, if `answer` is newer than the one in use or says the same. A new order needs a new
    /// version, or an endpoint that shuffled its answers would move keys with each.
    pub fn confirm(&self, answer: &NodeList) -> Option<NodeList> {
        let Some(in_use) = self.in_use.as_ref().filter(|it| it.version >= answer.version) else {
            return Some(answer.clone());
        };
        let is_same = in_use.version == answer.version && set_of(in_use) == set_of(answer);
        is_same.then(|| in_use.clone())
    }

    /// Takes note of an answer that was not confirmed. Returns it if it is to be believed all the same, or else
    /// why not. `is_any_up` says whether any node of the list in use still answers.
    pub fn dispute(
        &mut self,
        answer: NodeList,
        is_any_up: bool,
        now: Instant,
    ) -> Result<NodeList, String> {
        let Some(in_use) = &self.in_use else { return Ok(answer) };
        let (since, count) = self.disputed.get_or_insert((now, 0));
        *count = count.saturating_add(1);
        let (old, new) = (in_use.version, answer.version);
        let is_lasting = *count >= DISPUTES && (new == old || now >= *since + LONGEST_LAG);
        let is_another_cluster = !is_any_up && set_of(in_use).is_disjoint(&set_of(&answer));
        if is_lasting || is_another_cluster {
            Ok(answer)
        } else if new == old {
            Err(format!("version {new} of the list has changed, which is yet to be confirmed"))
        } else {
            Err(format!("version {new} of the list is older than version {old}, which is in use"))
        }
    }

    /// Puts a list in use, and returns the version of the one before.
    pub fn accept(&mut self, list: NodeList) -> Option<u64> {
        self.disputed = None;
        self.in_use.replace(list).map(|old| old.version)
    }
}

fn set_of(list: &NodeList) -> HashSet<&Node> {
    list.nodes.iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::cluster::Host;

    /// Nodes are letters. It begins with `abc` at version 5.
    struct Scene {
        versions: Versions,
        is_any_up: bool,
        start: Instant,
    }

    impl Scene {
        fn new() -> Self {
            let mut scene =
                Self { versions: Versions::default(), is_any_up: true, start: Instant::now() };
            scene.at(0, 5, "abc");
            scene
        }

        /// The nodes in use after an answer at this second.
        fn at(&mut self, second: u64, version: u64, nodes: &str) -> String {
            let node = |name: char| Node { host: Host::Name(name.into(), None), port: 1 };
            let answer = NodeList { version, nodes: nodes.chars().map(node).collect() };
            let now = self.start + Duration::from_secs(second);
            let believed = self.versions.confirm(&answer);
            let believed =
                believed.or_else(|| self.versions.dispute(answer, self.is_any_up, now).ok());
            believed.map(|list| self.versions.accept(list));
            self.versions.nodes().iter().map(|node| node.host.to_string()).collect()
        }
    }

    #[test]
    fn lagging_node_is_never_believed_while_others_are_heard() {
        let mut scene = Scene::new();
        for second in 1..600 {
            let (version, nodes) = if second % 50 == 0 { (5, "abc") } else { (4, "ab") };
            assert_eq!(scene.at(second, version, nodes), "abc");
        }
        assert_eq!(scene.at(600, 6, "ac"), "ac");
    }

    #[test]
    fn lower_versions_that_last_a_minute_are_a_cluster_made_anew() {
        let mut scene = Scene::new();
        for second in 1..=60 {
            assert_eq!(scene.at(second, 1 + second / 30, "a"), "abc");
        }
        assert_eq!([scene.at(61, 3, "a"), scene.at(62, 4, "ab")], ["a", "ab"]);
    }

    #[test]
    fn two_lagging_answers_with_an_outage_between_them_are_not_enough() {
        let mut scene = Scene::new();
        assert_eq!([scene.at(1, 4, "ab"), scene.at(900, 4, "ab")], ["abc"; 2]);
    }

    #[test]
    fn other_nodes_are_believed_at_once_when_none_in_use_answers() {
        let mut scene = Scene::new();
        assert_eq!(scene.at(1, 1, "xy"), "abc");
        scene.is_any_up = false;
        assert_eq!([scene.at(2, 4, "ab"), scene.at(3, 1, "xy")], ["abc", "xy"]);
    }

    #[test]
    fn change_within_a_version_needs_three_answers_in_a_row() {
        let mut scene = Scene::new();
        for nodes in ["ab", "ab", "abc", "ab", "ab"] {
            assert_eq!(scene.at(1, 5, nodes), "abc");
        }
        assert_eq!(scene.at(1, 5, "ab"), "ab");
    }

    #[test]
    fn order_changes_only_with_the_version() {
        let mut scene = Scene::new();
        for second in 1..100 {
            assert_eq!(scene.at(second, 5, "cba"), "abc");
        }
        assert_eq!(scene.at(100, 6, "cba"), "cba");
    }
}
