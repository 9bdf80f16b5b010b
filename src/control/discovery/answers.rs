//! What each source has answered, and the one list of servers that this adds up to.
//!
//! An answer changes only its own source's servers. The time is passed in.

use std::{
    collections::{HashMap, HashSet},
    mem,
    time::Instant,
};

use super::{
    grace::{Grace, News},
    order,
    target::{Found, Target},
};
use crate::config::{Address, ServerConfig, Source};

#[derive(Clone, Default)]
pub struct Answers {
    /// In the order of the file.
    sources: Vec<Answered>,
    /// The servers of a list or a source that an edit has replaced. They stay until the sources that it
    /// added have answered, so that a mistyped name empties no zone.
    inherited: Vec<ServerConfig>,
}

#[derive(Clone)]
struct Answered {
    source: Source,
    grace: Grace<Target>,
    /// A cluster's servers, in their order. Empty for DNS.
    order: Vec<Target>,
    /// The canonical addresses in its latest answer.
    listed: HashSet<Address>,
    /// The inherited servers wait for its first answer.
    is_awaited: bool,
}

impl Answers {
    /// A source that asks the same as before keeps what it has learnt. Removing one is the operator's own
    /// edit, so its servers get no grace. The pool has the servers `at_hand`.
    pub fn set_sources(&mut self, sources: &[Source], at_hand: Vec<ServerConfig>) {
        let mut old = mem::take(&mut self.sources);
        for source in sources.iter().cloned() {
            let known = old.iter().position(|known| known.source.query == source.query);
            self.sources.push(match known {
                Some(known) => Answered { source, ..old.swap_remove(known) },
                None => {
                    let (grace, order, listed) = Default::default();
                    Answered { source, grace, order, listed, is_awaited: true }
                }
            });
        }
        let held = self.held_by(|_| true);
        self.inherited = at_hand;
        self.inherited.retain(|server| !held.contains(&server.address.canonical()));
        self.settle();
    }

    /// Takes in the answer of one source, and returns what it means for the pool's servers that are or were
    /// missing. The pool has `room` for that many servers.
    pub fn update(
        &mut self,
        source: usize,
        answer: &Found,
        room: usize,
        now: Instant,
    ) -> Vec<(Target, News)> {
        let elsewhere = self.held_by(|other| other != source);
        let own = &mut self.sources[source];
        own.listed = answer.ranked.keys().map(|target| target.address().canonical()).collect();
        own.is_awaited = false;
        let room = room.saturating_sub(elsewhere.difference(&own.listed).count());
        let mut news = own.grace.update(&answer.ranked, own.source.grace, room, now);
        if let Some(list) = &answer.list {
            let listed: Vec<_> = list.nodes.iter().map(Target::from).collect();
            own.order = order::merge(&listed, &own.order, |node| own.grace.holds(node));
        }
        news.retain(|(target, _)| !elsewhere.contains(&target.address().canonical()));
        self.inherited.retain(|server| !own.listed.contains(&server.address.canonical()));
        self.settle();
        news
    }

    /// Those from DNS are sorted. Each cluster's follow in its own order, and the clusters are sorted by their
    /// endpoints. So the order of the sources matters only to a server that two of them list: it has the zone of
    /// the first.
    pub fn servers(&self) -> Vec<ServerConfig> {
        let (mut found, mut seen) = (Vec::new(), HashSet::new());
        for Answered { source, grace, order, .. } in &self.sources {
            let cluster = (!order.is_empty()).then(|| source.query.canonical());
            let positions: HashMap<_, _> = order.iter().zip(0_usize..).collect();
            for target in grace.servers().filter(|it| seen.insert(it.address().canonical())) {
                found.push((cluster.clone(), positions.get(target).copied(), target, &source.zone));
            }
        }
        found.sort();
        let found = found.into_iter().map(|(.., target, zone)| target.server(zone.clone()));
        found.chain(self.inherited.iter().cloned()).collect()
    }

    /// The canonical addresses that the sources list, as far as they have been heard.
    pub fn listed(&self) -> HashSet<Address> {
        let inherited = self.inherited.iter().map(|server| server.address.canonical());
        self.sources.iter().flat_map(|it| it.listed.iter().cloned()).chain(inherited).collect()
    }

    /// The canonical addresses that keep their place only by grace.
    pub fn missing(&self) -> HashSet<Address> {
        &self.held_by(|_| true) - &self.listed()
    }

    /// Whether servers that an edit has replaced still wait for a new source to answer.
    pub fn has_inherited(&self) -> bool {
        !self.inherited.is_empty()
    }

    pub fn has_answered(&self, source: usize) -> bool {
        !self.sources[source].listed.is_empty()
    }

    /// When an answer from this source could next drop a server.
    pub fn next_end(&self, source: usize) -> Option<Instant> {
        let Answered { source, grace, .. } = &self.sources[source];
        grace.next_end(source.grace)
    }

    fn held_by(&self, counts: impl Fn(usize) -> bool) -> HashSet<Address> {
        let sources = self.sources.iter().enumerate().filter(|(index, _)| counts(*index));
        let targets = sources.flat_map(|(_, it)| it.grace.servers());
        targets.map(|target| target.address().canonical()).collect()
    }

    fn settle(&mut self) {
        let has_any = (0..self.sources.len()).any(|source| self.has_answered(source));
        if has_any && !self.sources.iter().any(|it| it.is_awaited) {
            self.inherited.clear();
        }
        // A source that has always been empty must not hold up a later edit.
        if self.inherited.is_empty() {
            self.sources.iter_mut().for_each(|it| it.is_awaited = false);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{
        config::Query,
        protocol::cluster::{Host, Node, NodeList},
    };

    /// Sources, their zones and servers are letters. `C` and `D` are clusters.
    struct Scene(Answers, Instant);

    impl Scene {
        fn new(sources: &str) -> Self {
            let mut scene = Self(Answers::default(), Instant::now());
            scene.edit(sources);
            scene
        }

        fn edit(&mut self, sources: &str) -> String {
            let source = |name: char| Source {
                query: match name {
                    'C' | 'D' => Query::Cluster { host: name.into(), port: 1 },
                    _ => Query::Srv(name.into()),
                },
                zone: Some(name.into()),
                grace: Duration::from_secs(60),
            };
            self.0.set_sources(&Vec::from_iter(sources.chars().map(source)), self.0.servers());
            self.pool()
        }

        /// The pool, which has room for four, after an answer at this second.
        fn at(&mut self, second: u64, source: usize, answer: &str) -> String {
            let node = |name: char| Node { host: Host::Name(name.into(), None), port: 1 };
            let list = NodeList { version: second, nodes: answer.chars().map(node).collect() };
            let mut answer = Found::of_cluster(list, Duration::ZERO);
            answer.list.take_if(|_| self.0.sources[source].source.query.endpoint().is_none());
            self.0.update(source, &answer, 4, self.1 + Duration::from_secs(second));
            self.pool()
        }

        fn pool(&self) -> String {
            let shown = |it: ServerConfig| format!("{}{}", &it.label[..1], it.zone.unwrap());
            Vec::from_iter(self.0.servers().into_iter().map(shown)).join(" ")
        }
    }

    #[test]
    fn server_of_two_sources_has_the_zone_of_the_first_until_that_drops_it() {
        let mut scene = Scene::new("XY");
        assert_eq!([scene.at(0, 1, "ab"), scene.at(0, 0, "bc")], ["aY bY", "aY bX cX"]);
        assert_eq!([scene.at(1, 0, "c"), scene.at(61, 0, "c")], ["aY bX cX", "aY bY cX"]);
    }

    #[test]
    fn servers_of_a_replaced_source_stay_until_its_successor_answers() {
        let mut scene = Scene::new("XY");
        scene.at(0, 0, "a");
        scene.at(0, 1, "b");
        assert_eq!([scene.edit("XZ"), scene.at(1, 0, "a"), scene.edit("XZ")], ["aX bY"; 3]);
        assert_eq!(scene.at(2, 1, "c"), "aX cZ");
    }

    #[test]
    fn servers_of_a_removed_source_go_at_once_unless_they_are_the_last() {
        let mut scene = Scene::new("XYZ");
        scene.at(0, 0, "a");
        scene.at(0, 1, "b");
        assert_eq!([scene.edit("XZ"), scene.edit("Z"), scene.at(1, 0, "c")], ["aX", "aX", "cZ"]);
    }

    #[test]
    fn clusters_keep_their_own_order_whatever_the_order_of_the_sources() {
        let mut scene = Scene::new("DXC");
        scene.at(0, 0, "a");
        scene.at(0, 1, "z");
        assert_eq!([scene.at(0, 2, "cb"), scene.edit("CDX")], ["zX cC bC aD"; 2]);
        assert_eq!([scene.at(1, 0, "b"), scene.at(61, 0, "b")], ["zX cC bC aD", "zX bC aD"]);
    }

    #[test]
    fn missing_servers_keep_only_the_room_that_all_sources_leave() {
        let mut scene = Scene::new("XY");
        scene.at(0, 0, "ab");
        scene.at(0, 1, "cd");
        assert_eq!(scene.at(1, 1, "de"), "aX bX dY eY");
    }
}
