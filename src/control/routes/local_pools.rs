//! The pools of this process that a listener's routes may name.

use std::{collections::BTreeMap, rc::Rc, sync::Arc};

use crate::{
    config::{Config, PoolConfig, RouteTable},
    control::{Controller, context::JobContext},
    pool::{
        Pool,
        fleet::{Description, Id, RoutePlan},
        routing::Routing,
    },
};

#[derive(Clone)]
pub struct LocalPool {
    pub(super) context: Rc<JobContext>,
    /// As the file gives them, or last did.
    pub(super) config: Rc<PoolConfig>,
    /// Of its listener, if it has one.
    pub(super) table: Option<Rc<RouteTable>>,
    /// If not, it runs on only for as long as the routes in force name it.
    pub(super) is_in_file: bool,
}

#[derive(Default)]
pub(super) struct LocalPools(BTreeMap<String, LocalPool>);

impl LocalPool {
    /// For the pool that `file` gives as `config`.
    pub fn new(controller: &Controller, config: &PoolConfig, file: &Config) -> Self {
        let table = config.listen.is_some().then(|| file.route_table(config).into());
        Self {
            context: controller.context.clone(),
            config: config.clone().into(),
            table,
            is_in_file: true,
        }
    }

    /// What its keys' places depend on, which a new name does not change.
    fn fingerprint(&self) -> Id {
        match &self.config.discovery {
            Some(discovery) => Id::of(format!("{discovery} {}", self.config.scheme)),
            None => Description::shape_of(&self.config, true),
        }
    }

    pub(super) fn pool(&self) -> &Arc<Pool> {
        &self.context.pool
    }

    /// Whether its keys can be listed and deleted without harm to other applications.
    pub(super) fn may_be_swept(&self) -> bool {
        let topology = self.pool().topology();
        let mut abilities = topology.peers().iter().filter_map(|peer| peer.server.abilities());
        !self.config.shared_servers && abilities.all(|can| can.metadump)
    }
}

impl LocalPools {
    pub fn set_file(&mut self, pools: &[LocalPool]) {
        self.0.values_mut().for_each(|known| known.is_in_file = false);
        self.0.extend(pools.iter().map(|pool| (pool.config.name.clone(), pool.clone())));
    }

    /// Lets go of those that have left the file, unless `routing` has them.
    pub fn keep_for(&mut self, routing: &Routing) {
        self.0.retain(|_, known| known.is_in_file || routing.has(known.pool()));
    }

    pub fn get(&self, name: &str) -> Option<&LocalPool> {
        self.0.get(name)
    }

    pub fn can_answer(&self, table: &RouteTable) -> bool {
        let mut answering = table
            .values()
            .flat_map(|legs| legs.writes.first().into_iter().chain(legs.reads.first()));
        answering.all(|leg| self.0.contains_key(&leg.pool))
    }

    pub fn fingerprint(&self, name: &str) -> Option<Id> {
        self.get(name).map(LocalPool::fingerprint)
    }

    /// `plan`, with the names that this file has for its pools.
    pub fn in_own_names(&self, plan: &RoutePlan) -> RoutePlan {
        let gone = plan
            .fingerprints
            .iter()
            .filter(|(name, _)| !self.get(name).is_some_and(|it| it.is_in_file));
        let renamed = gone.filter_map(|(old, &fingerprint)| {
            let new = self.in_file().find(|pool| pool.fingerprint() == fingerprint)?;
            Some((old.as_str(), new.config.name.as_str()))
        });
        plan.renamed(&renamed.collect())
    }

    pub fn in_file(&self) -> impl Iterator<Item = &LocalPool> {
        self.0.values().filter(|known| known.is_in_file)
    }
}
