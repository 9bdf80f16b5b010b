//! What each source has answered, and the one list of servers that this adds up to.
//!
//! An answer changes only its own source's servers. The time is passed in.

use std::{collections::HashSet, mem, time::Instant};

use super::target::Target;
use crate::{
    config::{Address, ServerConfig, Source},
    control::grace::{Grace, News, Ranked},
};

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
                    let (grace, listed) = Default::default();
                    Answered { source, grace, listed, is_awaited: true }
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
        answer: &Ranked<Target>,
        room: usize,
        now: Instant,
    ) -> Vec<(Target, News)> {
        let elsewhere = self.held_by(|other| other != source);
        let own = &mut self.sources[source];
        own.listed = answer.keys().map(|target| target.address().canonical()).collect();
        own.is_awaited = false;
        let room = room.saturating_sub(elsewhere.difference(&own.listed).count());
        let mut news = own.grace.update(answer, own.source.grace, room, now);
        news.retain(|(target, _)| !elsewhere.contains(&target.address().canonical()));
        self.inherited.retain(|server| !own.listed.contains(&server.address.canonical()));
        self.settle();
        news
    }

    /// Sorted, so that the order of the sources matters only to a server that two of them list: it has the
    /// zone of the first.
    pub fn servers(&self) -> Vec<ServerConfig> {
        let (mut found, mut seen) = (Vec::new(), HashSet::new());
        for Answered { source, grace, .. } in &self.sources {
            let fresh = grace.servers().filter(|target| seen.insert(target.address().canonical()));
            found.extend(fresh.map(|target| (target, &source.zone)));
        }
        found.sort();
        let found = found.into_iter().map(|(target, zone)| target.server(zone.clone()));
        found.chain(self.inherited.iter().cloned()).collect()
    }

    /// The canonical addresses that DNS lists, as far as it has been heard.
    pub fn listed(&self) -> HashSet<Address> {
        let inherited = self.inherited.iter().map(|server| server.address.canonical());
        self.sources.iter().flat_map(|it| it.listed.iter().cloned()).chain(inherited).collect()
    }

    /// The canonical addresses that keep their place only by grace.
    pub fn missing(&self) -> HashSet<Address> {
        &self.held_by(|_| true) - &self.listed()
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
    use crate::config::Query;

    /// Sources, their zones and servers are letters.
    struct Scene(Answers, Instant);

    impl Scene {
        fn new(sources: &str) -> Self {
            let mut scene = Self(Answers::default(), Instant::now());
            scene.edit(sources);
            scene
        }

        fn edit(&mut self, sources: &str) -> String {
            let source = |name: char| Source {
                query: Query::Srv(name.into()),
                zone: Some(name.into()),
                grace: Duration::from_secs(60),
            };
            self.0.set_sources(&Vec::from_iter(sources.chars().map(source)), self.0.servers());
            self.pool()
        }

        /// The pool, which has room for four, after an answer at this second.
        fn at(&mut self, second: u64, source: usize, answer: &str) -> String {
            let answer = answer.chars().map(|host| (Target::Host(host.into(), 1), 0)).collect();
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
    fn missing_servers_keep_only_the_room_that_all_sources_leave() {
        let mut scene = Scene::new("XY");
        scene.at(0, 0, "ab");
        scene.at(0, 1, "cd");
        assert_eq!(scene.at(1, 1, "de"), "aX bX dY eY");
    }
}
