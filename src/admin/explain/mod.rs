//! `/explain.json`: where this proxy sends one key now, and why.
//!
//! It goes by the routing, the topology and the journal that the workers go by. No server is asked, so no value can show.

mod places;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::places::{Place, PoolPlaces, Purpose};
use super::process_state::State;
use crate::{
    pool::{
        RoutesWait,
        routing::{Destination, Frontend, Item, Routing},
    },
    protocol::{Key, MAX_KEY},
};

#[derive(Serialize, Deserialize)]
pub struct Explanation {
    /// In printable ASCII, with backslash escapes.
    pub key: String,
    /// The pool whose listener the key is given to.
    pub listener: String,
    /// The prefix of the route that it takes, if it takes one.
    pub route: Option<String>,
    /// Each pool that its requests reach. The first answers its writes.
    pub pools: Vec<PoolPlaces>,
    pub notes: Vec<String>,
}

/// The error says what is wrong with the question.
pub(super) fn report(state: &State, pool: Option<&str>, key: &[u8]) -> Result<Explanation, String> {
    let frontend = select(&state.frontends, pool)?;
    let key = Key::new(key).ok_or_else(|| {
        format!("a key is 1 to {MAX_KEY} bytes long, and shorter still if it holds a space or a line break")
    })?;
    if key.is_reserved() {
        return Err("that key is one of mcring's own, which no client can read or write".into());
    }
    let (routing, mut notes) = (frontend.routing(), Vec::new());
    let (route, pools) = match routing.destinations.as_ref().map(|all| all.find(key.bytes())) {
        None => (None, vec![places::of(&frontend.pool, key, Purpose::Answers)]),
        Some((prefix, destination)) => {
            let route = (!prefix.is_empty()).then(|| prefix.to_owned());
            (route, reached(&routing, destination, key, &mut notes))
        }
    };
    notes.extend(frontend.pool.report().routes_wait_for.map(|wait| match wait {
        RoutesWait::Fleet => "The file's routes wait for other proxies, so these are the earlier ones.".into(),
        RoutesWait::Purge => {
            "The file's routes wait until old items have been deleted, so these are the earlier ones.".into()
        }
    }));
    Ok(Explanation { key: key.escaped(), listener: frontend.pool.name(), route, pools, notes })
}

fn select<'a>(frontends: &'a [Arc<Frontend>], name: Option<&str>) -> Result<&'a Frontend, String> {
    let found = match (name, frontends) {
        (None, [only]) => Some(only),
        (name, all) => all.iter().find(|it| Some(it.pool.name().as_str()) == name),
    };
    found.map(Arc::as_ref).ok_or_else(|| {
        let names: Vec<_> = frontends.iter().map(|frontend| frontend.pool.name()).collect();
        let problem = name.map_or("the proxy has several listeners".into(), |name| {
            format!("no pool {name:?} has a listener")
        });
        format!("{problem}; give --pool with one of {}", names.join(", "))
    })
}

fn reached(
    routing: &Routing,
    Destination { read, write, followers }: &Destination,
    key: Key<'_>,
    notes: &mut Vec<String>,
) -> Vec<PoolPlaces> {
    let mut items: Vec<(Item, Purpose)> = Vec::new();
    match (write.map(|it| it.item), read.map(|it| it.item)) {
        (Some(write), Some(read)) if write == read => items.push((write, Purpose::Answers)),
        (write, read) => {
            items.extend(write.map(|item| (item, Purpose::Writes)));
            items.extend(read.map(|item| (item, Purpose::Reads)));
        }
    }
    if read.is_none() || write.is_none() {
        notes.push("The fleet's route names a pool that is not in this proxy's file, so requests for it miss or fail.".into());
    }
    if items.iter().any(|(item, _)| key.without_prefix(item.strip).is_none()) {
        notes.push(
            "Nothing is left of the key once its prefix is taken off, so it cannot be stored."
                .into(),
        );
    }
    let mirrors: Vec<_> =
        read.iter().chain(write).filter_map(|target| Some(target.mirror?.0)).collect();
    for follower in followers.iter().filter(|it| read.is_none_or(|read| read.item != it.item)) {
        let purpose = match follower.key_for(key) {
            None => continue,
            Some((_, false)) => Purpose::Clears,
            Some(_) if mirrors.contains(&follower.item.pool) => Purpose::Mirrors,
            Some(_) => Purpose::Follows,
        };
        items.push((follower.item, purpose));
    }
    let describe = |(Item { pool, strip }, purpose)| {
        Some(places::of(&routing.pools.get(pool)?.0, key.without_prefix(strip)?, purpose))
    };
    items.into_iter().filter_map(describe).collect()
}
