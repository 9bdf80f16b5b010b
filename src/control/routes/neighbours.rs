//! The pools of this process that a listener's routes may name.

use std::{collections::BTreeMap, rc::Rc, sync::Arc};

use crate::{
    config::PoolConfig,
    control::{Controller, roster::Roster},
    pool::{Pool, routing::Routing},
};

#[derive(Clone)]
pub struct Neighbour {
    pub(super) roster: Rc<Roster>,
    /// As the file gives them, or last did.
    pub(super) config: Rc<PoolConfig>,
    /// If not, it runs on only for as long as the routes in force name it.
    pub(super) is_in_file: bool,
}

#[derive(Default)]
pub(super) struct Neighbours(BTreeMap<String, Neighbour>);

impl Neighbour {
    pub fn new(controller: &Controller, config: &PoolConfig) -> Self {
        Self { roster: controller.roster.clone(), config: config.clone().into(), is_in_file: true }
    }

    pub(super) fn pool(&self) -> &Arc<Pool> {
        &self.roster.pool
    }

    /// Whether its keys can be listed and deleted without harm to other applications.
    pub(super) fn may_be_swept(&self) -> bool {
        let topology = self.pool().topology();
        let mut abilities = topology.peers().iter().filter_map(|peer| peer.server.abilities());
        !self.config.shared_servers && abilities.all(|can| can.metadump)
    }
}

impl Neighbours {
    pub fn set_file(&mut self, pools: &[Neighbour]) {
        self.0.values_mut().for_each(|known| known.is_in_file = false);
        self.0.extend(pools.iter().map(|pool| (pool.config.name.clone(), pool.clone())));
    }

    /// Lets go of those that have left the file, unless `routing` has them.
    pub fn keep_for(&mut self, routing: &Routing) {
        self.0.retain(|_, known| known.is_in_file || routing.has(known.pool()));
    }

    pub fn get(&self, name: &str) -> Option<&Neighbour> {
        self.0.get(name)
    }

    pub fn in_file(&self) -> impl Iterator<Item = &Neighbour> {
        self.0.values().filter(|known| known.is_in_file)
    }
}
