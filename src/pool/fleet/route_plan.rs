//! The routes that the proxies behind one listener have agreed to serve by, and where earlier routes have left items.
//!
//! Any proxy may make a change. Each change counts the plan up, and of two plans the one that has come further wins.
//! Whoever has lost finds its change missing, and makes it again. A switch is never lost to a lesser change, since the
//! writes that have followed it have left old values where the routes would go back to.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{
    Flaw, Id,
    format::{read_json, write_json},
};
use crate::config::{Leg, Legs, PrefixMap, RouteTable, is_prefix, plain_table};

const KIND: &str = "routes";
const MAX_PROPOSALS: usize = 3;
const MAX_EARLIER: usize = 16;
/// Beyond this, only what the last switch has left is remembered.
const MAX_LEFT_BYTES: usize = 256 << 10;

/// A table, and what every proxy calls it.
#[derive(Clone, Debug)]
pub struct Routes {
    pub id: Id,
    pub table: Arc<RouteTable>,
}

#[derive(Clone, Debug)]
pub struct RoutePlan {
    switches: u32,
    /// Counts all changes. A plan that has had none says nothing, and is not stored.
    number: u32,
    pub current: Routes,
    /// Tables that are in some proxy's file, and not in force.
    pub proposals: Vec<Routes>,
    /// For each key, the items that were once written and are not now. They may be old.
    pub left: Arc<PrefixMap<Vec<Leg>>>,
    /// Of the pools in `current` and `left`, by which one is known again under another name.
    pub fingerprints: BTreeMap<String, Id>,
    /// The tables that have been in force, newest first.
    earlier: Vec<Id>,
    /// A hash of all the other fields.
    digest: Id,
}

type Entries<T> = Vec<(String, T)>;

#[derive(Serialize, Deserialize)]
struct Written {
    switches: u32,
    number: u32,
    current: Entries<Legs>,
    #[serde(rename = "wishes")]
    proposals: Vec<Entries<Legs>>,
    left: Entries<Vec<Leg>>,
    pools: BTreeMap<String, Id>,
    earlier: Vec<Id>,
}

impl Routes {
    pub fn new(table: RouteTable) -> Self {
        Self { id: Id::of(json(&table)), table: table.into() }
    }
}

impl RoutePlan {
    /// For a listener that has never had routes.
    pub fn plain(pool: &str) -> Self {
        let (current, left) =
            (Routes::new(plain_table(pool)), PrefixMap::new(Vec::new(), []).into());
        Self {
            switches: 0,
            number: 0,
            current,
            proposals: Vec::new(),
            left,
            fingerprints: BTreeMap::new(),
            earlier: Vec::new(),
            digest: Id(0),
        }
    }

    /// The same for plans that are alike. `None` if there is nothing to store.
    pub fn digest(&self) -> Option<Id> {
        (self.number > 0).then_some(self.digest)
    }

    pub fn is_further_than(&self, other: &Self) -> bool {
        (self.switches, self.number, self.digest) > (other.switches, other.number, other.digest)
    }

    pub fn has_proposal(&self, table: Id) -> bool {
        self.proposals.iter().any(|proposal| proposal.id == table)
    }

    pub fn has_left(&self, table: Id) -> bool {
        self.earlier.contains(&table)
    }

    /// Does nothing while there is no room for it.
    pub fn add_proposal(&mut self, routes: &Routes) {
        if !self.has_proposal(routes.id) && self.proposals.len() < MAX_PROPOSALS {
            self.proposals.push(routes.clone());
            self.count_change();
        }
    }

    pub fn drop_proposal(&mut self, table: Id) {
        if self.has_proposal(table) {
            self.proposals.retain(|proposal| proposal.id != table);
            self.count_change();
        }
    }

    /// Whatever has been left where `routes` lead must have been dealt with.
    pub fn switch_to(&mut self, routes: &Routes) {
        let before = std::mem::replace(&mut self.current, routes.clone());
        self.proposals.retain(|proposal| proposal.id != routes.id);
        self.earlier.retain(|&id| id != before.id && id != routes.id);
        self.earlier.insert(0, before.id);
        self.earlier.truncate(MAX_EARLIER);
        self.left = self.left_after(&before).into();
        self.switches = self.switches.saturating_add(1);
        self.count_change();
    }

    /// Takes note of the pools' fingerprints, and keeps those of the ones that `fingerprint` does not know.
    pub fn identify_pools(&mut self, fingerprint: impl Fn(&str) -> Option<Id>) {
        let legs =
            self.current.table.values().flat_map(Legs::iter).chain(self.left.values().flatten());
        let names: BTreeSet<_> = legs.map(|leg| &leg.pool).collect();
        let known = |name: &String| {
            Some((name.clone(), fingerprint(name).or(self.fingerprints.get(name).copied())?))
        };
        self.fingerprints = names.into_iter().filter_map(known).collect();
        self.count_change();
    }

    /// The same plan, with other `names` for some of the pools in `current` and `left`.
    pub fn renamed(&self, names: &BTreeMap<&str, &str>) -> Self {
        if names.is_empty() {
            return self.clone();
        }
        let rename = |legs: &Vec<Leg>| -> Vec<Leg> {
            let name = |leg: &Leg| {
                names.get(&*leg.pool).map_or_else(|| leg.pool.clone(), ToString::to_string)
            };
            legs.iter().map(|leg| Leg { pool: name(leg), ..*leg }).collect()
        };
        let table = self
            .current
            .table
            .map(|legs| Legs { writes: rename(&legs.writes), reads: rename(&legs.reads) });
        let mut plan = Self {
            current: Routes::new(table.simplified()),
            left: self.left.map(rename).into(),
            ..self.clone()
        };
        plan.left = plan.left_after(&plan.current).into();
        plan.digest = Id::of(plan.to_bytes());
        plan
    }

    pub fn forget_left(&mut self) {
        self.left = PrefixMap::new(Vec::new(), []).into();
        self.count_change();
    }

    /// Gives way to `other`, which may not know of the routes that this proxy has been serving by.
    pub fn give_way_to(&mut self, other: Self) {
        let before = std::mem::replace(self, other).current;
        let left = self.left_after(&before);
        if left != *self.left {
            self.left = left.into();
            self.count_change();
        }
    }

    fn left_after(&self, before: &Routes) -> PrefixMap<Vec<Leg>> {
        let without_current = |used: PrefixMap<Vec<Leg>>| {
            used.overlay(&self.current.table, |used, current| {
                let mut left: Vec<_> =
                    used.iter().filter(|leg| !current.has(leg)).cloned().collect();
                left.sort();
                left.dedup();
                left
            })
        };
        let all =
            |left: &Vec<Leg>, before: &Legs| left.iter().chain(before.iter()).cloned().collect();
        let left = without_current(self.left.overlay(&before.table, all));
        match json(&left).len() <= MAX_LEFT_BYTES {
            true => left,
            false => without_current(before.table.map(|before| all(&Vec::new(), before))),
        }
    }

    fn count_change(&mut self) {
        self.number = self.number.saturating_add(1);
        self.digest = Id::of(self.to_bytes());
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let written = Written {
            switches: self.switches,
            number: self.number,
            current: entries(&self.current.table),
            proposals: self.proposals.iter().map(|proposal| entries(&proposal.table)).collect(),
            left: entries(&self.left),
            pools: self.fingerprints.clone(),
            earlier: self.earlier.clone(),
        };
        write_json(KIND, &written)
    }

    pub fn parse(item: &[u8]) -> Result<Self, Flaw> {
        let Written { switches, number, current, proposals, left, pools, earlier } =
            read_json(KIND, item)?;
        // The fleet has to be able to count on from any plan.
        let is_countable = (1..u32::MAX / 2).contains(&number) && switches <= number;
        if !is_countable || proposals.len() > MAX_PROPOSALS || earlier.len() > MAX_EARLIER {
            return Err(Flaw::Damaged);
        }
        let routes = |entries| {
            let is_sound = |legs: &Legs, prefix: &str| {
                !(legs.writes.is_empty() || legs.reads.is_empty()) && all_fit(legs.iter(), prefix)
            };
            map(entries, is_sound).map(Routes::new)
        };
        let plan = Self {
            switches,
            number,
            current: routes(current)?,
            proposals: proposals.into_iter().map(routes).collect::<Result<_, _>>()?,
            left: map(left, |legs, prefix| all_fit(legs.iter(), prefix))?.into(),
            fingerprints: pools,
            earlier,
            digest: Id(0),
        };
        Ok(Self { digest: Id::of(plan.to_bytes()), ..plan })
    }
}

fn all_fit<'a>(mut legs: impl Iterator<Item = &'a Leg>, prefix: &str) -> bool {
    legs.all(|leg| prefix.is_char_boundary(leg.strip))
}

fn entries<T: Clone>(map: &PrefixMap<T>) -> Entries<T> {
    map.iter().map(|(prefix, value)| (prefix.to_owned(), value.clone())).collect()
}

fn json<T: Serialize>(map: &PrefixMap<T>) -> Vec<u8> {
    serde_json::to_vec(&map.iter().collect::<Vec<_>>()).unwrap_or_default()
}

fn map<T: PartialEq>(
    entries: Entries<T>,
    is_sound: impl Fn(&T, &str) -> bool,
) -> Result<PrefixMap<T>, Flaw> {
    if !entries.iter().all(|(prefix, value)| is_prefix(prefix) && is_sound(value, prefix)) {
        return Err(Flaw::Damaged);
    }
    let mut entries = entries.into_iter();
    let (_, rest) = entries.next().filter(|(prefix, _)| prefix.is_empty()).ok_or(Flaw::Damaged)?;
    Ok(PrefixMap::new(rest, entries).simplified())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routes(entries: &[(&str, &str)]) -> Routes {
        let entries = entries.iter().map(|&(prefix, pool)| (prefix.into(), Legs::only(pool, 0)));
        Routes::new(PrefixMap::new(Legs::only("main", 0), entries).simplified())
    }

    fn left<'a>(plan: &'a RoutePlan, key: &str) -> Vec<&'a str> {
        plan.left.get(key.as_bytes()).iter().map(|leg| leg.pool.as_str()).collect()
    }

    #[test]
    fn plan_remembers_each_pool_that_a_key_has_left_until_the_key_returns() {
        let mut plan = RoutePlan::plain("main");
        plan.switch_to(&routes(&[("a", "one"), ("ab", "main")]));
        assert_eq!(["a", "ab", "b"].map(|key| left(&plan, key)), [vec!["main"], vec![], vec![]]);
        plan.switch_to(&routes(&[("a", "two")]));
        assert_eq!(["a", "ab"].map(|key| left(&plan, key)), [vec!["main", "one"], vec!["main"]]);
        plan.switch_to(&routes(&[]));
        assert_eq!(["a", "ab"].map(|key| left(&plan, key)), [vec!["one", "two"], vec!["two"]]);
    }

    #[test]
    fn proxy_that_gives_way_tells_where_it_has_been_writing() {
        let (mut own, mut fleets) = (RoutePlan::plain("main"), RoutePlan::plain("main"));
        own.switch_to(&routes(&[("a", "one")]));
        fleets.switch_to(&routes(&[("a", "two")]));
        own.give_way_to(fleets.clone());
        assert_eq!((own.current.id, left(&own, "a")), (fleets.current.id, vec!["main", "one"]));
        assert!(own.is_further_than(&fleets));
        fleets.give_way_to(own.clone());
        assert_eq!(fleets.digest(), own.digest());
    }

    #[test]
    fn switch_wins_over_any_number_of_lesser_changes() {
        let (mut switched, mut busy) = (RoutePlan::plain("main"), RoutePlan::plain("main"));
        switched.switch_to(&routes(&[("a", "one")]));
        ["x", "y", "z"].iter().for_each(|prefix| busy.add_proposal(&routes(&[(prefix, "one")])));
        assert!(switched.is_further_than(&busy) && !busy.is_further_than(&switched));
    }

    #[test]
    fn plan_is_stored_in_the_documented_form() {
        let mut plan = RoutePlan::plain("main");
        plan.switch_to(&routes(&[("a", "one")]));
        let item = r#"mcring routes 1
{"switches":1,"number":1,"current":[["",{"writes":[["main",0]],"reads":[["main",0]]}],["a",{"writes":[["one",0]],"reads":[["one",0]]}]],"wishes":[],"left":[["",[]],["a",[["main",0]]]],"pools":{},"earlier":["EARLIER"]}"#;
        let plain = Id::of(r#"[["",{"writes":[["main",0]],"reads":[["main",0]]}]]"#);
        let item = item.replace("EARLIER", &plain.to_string());
        assert_eq!(String::from_utf8(plan.to_bytes()).unwrap(), item);
        assert_eq!(RoutePlan::parse(item.as_bytes()).unwrap().digest(), plan.digest());
        let faults = [
            (r#""number":1"#, r#""number":4294967295"#),
            (r#""writes":[["one",0]]"#, r#""writes":[]"#),
            (r#""writes":[["one",0]]"#, r#""writes":[["one",2]]"#),
            (r#"["",[]],"#, ""),
            (r#"["a",{"#, r#"["a b",{"#),
        ];
        for (sound, damaged) in faults {
            let parsed = RoutePlan::parse(item.replace(sound, damaged).as_bytes());
            assert_eq!(parsed.err(), Some(Flaw::Damaged), "{damaged}");
        }
    }
}
