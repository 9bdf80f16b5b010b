//! Takes a pool's servers from DNS, or from a cluster's configuration endpoint. Each source is asked by itself. A
//! failed or empty answer changes nothing, and a server that an answer lacks keeps its place for the grace period.

mod answers;
mod ask;
mod clusters;
mod grace;
mod order;
mod target;
mod versions;

use std::{cell::RefCell, io, rc::Rc, sync::Arc, time::Duration};

use futures_util::future::join_all;
use humantime::format_duration;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tracing::{debug, info, warn};

use self::{
    answers::Answers,
    clusters::Clusters,
    grace::News,
    target::{Found, Target},
};
use super::{
    context::{JobContext, Record},
    fleet::{rollout::Rollout, server::AddressSource},
};
use crate::{
    config::{PoolConfig, Query, ServerConfig, Source, replica_warnings},
    net::{Dialer, Resolver},
    telemetry::Throttle,
};

/// How long the first answer waits for those of the other new sources. Without them the pool would begin with
/// one zone, and at once make an edit.
const GATHERING: Duration = Duration::from_millis(500);

/// It outlives the task that asks, which every reload replaces, and so keeps what that has learnt.
pub struct Discovery {
    context: Rc<JobContext>,
    rollout: Rc<Rollout>,
    sources: RefCell<Vec<Source>>,
    answers: RefCell<Answers>,
    clusters: Clusters,
}

/// How far one task has got with each source. Every look-up that ends announces it anew.
type Progress = watch::Sender<Vec<Asked>>;

#[derive(Clone, Copy, PartialEq)]
enum Asked {
    /// It has neither answered nor failed yet.
    Pending,
    /// It answered an earlier task, or has only failed.
    NoNews,
    Answered,
}

impl Discovery {
    pub fn new(context: Rc<JobContext>, rollout: Rc<Rollout>, dialer: Arc<Dialer>) -> Self {
        let clusters = Clusters::new(context.clone(), dialer);
        Self {
            context,
            rollout,
            sources: RefCell::default(),
            answers: RefCell::default(),
            clusters,
        }
    }

    /// A cluster's endpoint is reached as the pool's servers are.
    pub fn set_dialer(&self, dialer: Arc<Dialer>) {
        self.clusters.set_dialer(dialer);
    }

    /// Takes the sources of `config`, which may have none. Returns the servers at hand, in the zones that it
    /// gives them.
    pub fn set_sources(&self, config: &PoolConfig) -> Vec<ServerConfig> {
        let sources = config.discovery.as_ref().map_or(&[][..], |it| &it.sources);
        let (old, mut answers) = (self.sources.replace(sources.into()), self.answers.borrow_mut());
        answers.set_sources(sources, self.rollout.servers());
        let has_new = (0..sources.len()).any(|index| !answers.has_answered(index));
        let was_awaited = self.context.pool.report().awaits_discovery && !sources.is_empty();
        self.context.pool.report().awaits_discovery = has_new || was_awaited;
        self.clusters.set_sources(sources);
        if old.iter().map(|it| &it.query).ne(sources.iter().map(|it| &it.query)) {
            let missing = answers.missing();
            for member in self.context.members.all() {
                let is_missing = missing.contains(&member.server.address.canonical());
                self.context.set_listed(&member, Record::Member, !is_missing);
            }
        }
        answers.servers()
    }

    /// `config` is the one that last set the sources.
    pub async fn run(self: Rc<Self>, config: PoolConfig) {
        let sources = self.sources.borrow().clone();
        let asked = |index| match self.answers.borrow().has_answered(index) {
            true => Asked::NoNews,
            false => Asked::Pending,
        };
        let progress = Progress::new((0..sources.len()).map(asked).collect());
        let follow = |(index, source)| self.follow(&config, index, source, &progress);
        let following = join_all(sources.iter().enumerate().map(follow));
        let falling_back = async {
            if sources.iter().any(|source| source.query.endpoint().is_some()) {
                self.clusters.fall_back_on_dns().await;
            }
        };
        tokio::join!(following, self.apply_answers(&config, &progress), falling_back);
    }

    /// Applies the answers one edit at a time, while the sources go on being asked.
    async fn apply_answers(&self, config: &PoolConfig, progress: &Progress) {
        let mut progress = progress.subscribe();
        let _ = progress.wait_for(|all| all.contains(&Asked::Answered)).await;
        let _ = timeout(GATHERING, progress.wait_for(|all| !all.contains(&Asked::Pending))).await;
        // What the file alone shows has been logged already.
        let (of_file, mut of_servers) = (replica_warnings(config), Vec::new());
        loop {
            let is_incomplete = progress.borrow_and_update().contains(&Asked::Pending)
                || self.answers.borrow().has_inherited();
            let servers = self.answers.borrow().servers();
            if servers != self.rollout.servers()
                && let Ok(found) = config.with_servers(servers)
            {
                self.rollout.apply(found).await;
            }
            self.context.pool.report().awaits_discovery = is_incomplete;
            let found = PoolConfig { servers: self.rollout.servers(), ..config.clone() };
            let warnings = replica_warnings(&found);
            for warning in
                warnings.iter().filter(|it| !of_file.contains(it) && !of_servers.contains(*it))
            {
                warn!("{warning}");
            }
            of_servers = warnings;
            let _ = progress.changed().await;
        }
    }

    async fn follow(
        &self,
        config: &PoolConfig,
        index: usize,
        source: &Source,
        progress: &Progress,
    ) {
        let mut failures = Throttle::default();
        loop {
            let outcome = self.discover_once(config, index, source).await;
            progress.send_modify(|all| match (&outcome, all[index]) {
                (Ok(_), _) => all[index] = Asked::Answered,
                (Err(_), Asked::Pending) => all[index] = Asked::NoNews,
                (Err(_), _) => {}
            });
            let pause = outcome.unwrap_or_else(|error| {
                if let Some(times) = failures.admit(Instant::now().into_std()) {
                    let has_several = progress.borrow().len() > 1;
                    let (pool, source) = (&config.name, has_several.then(|| source.query.to_string()));
                    warn!(pool, source, %error, times, "discovery failed; keeping the last servers");
                }
                Resolver::RETRY
            });
            sleep(Resolver::RETRY).await;
            // An ejected server may have been replaced, so the answer is not trusted for its whole life.
            let mut topology = self.context.pool.subscribe();
            let ejection =
                topology.wait_for(|topology| topology.peers().iter().any(|peer| !peer.is_up));
            let _ = timeout(pause.saturating_sub(Resolver::RETRY), ejection).await;
        }
    }

    /// Returns when to ask again.
    async fn discover_once(
        &self,
        config: &PoolConfig,
        index: usize,
        source: &Source,
    ) -> io::Result<Duration> {
        let resolver = &self.context.environment.resolver;
        let answer = match &source.query {
            Query::Srv(name) => Found::by_srv(resolver, name).await?,
            Query::Addresses { host, port } => Found::by_addresses(resolver, host, *port).await?,
            Query::Cluster { host, port } => self.clusters.look_up(config, host, *port).await?,
        };
        let (now, fresh_for) = (Instant::now().into_std(), answer.fresh_for);
        // An answer that makes no valid pool must leave no trace.
        let mut answers = self.answers.borrow().clone();
        let news = answers.update(index, &answer, config.max_servers(), now);
        let servers = answers.servers();
        let asked = source.query.to_string();
        debug!(pool = config.name, source = asked, servers = servers.len(), ttl = ?fresh_for, "discovery answered");
        if servers != self.rollout.servers() {
            config.with_servers(servers).map_err(|error| io::Error::other(error.to_string()))?;
        }
        let pause = answers.next_end(index).map_or(fresh_for, |end| fresh_for.min(end - now));
        let listed = answers.listed();
        self.answers.replace(answers);
        if let Some(list) = answer.list {
            self.clusters.accept(&source.query, list);
        }
        news.iter().for_each(|(target, news)| log(config, source, target, news));
        for member in self
            .context
            .members
            .all()
            .into_iter()
            .filter(|it| it.in_fleet.source.get() == AddressSource::File)
        {
            let is_member = listed.contains(&member.server.address.canonical());
            self.context.set_listed(&member, Record::Member, is_member);
        }
        Ok(pause)
    }
}

fn log(config: &PoolConfig, source: &Source, target: &Target, news: &News) {
    let (pool, server) = (&config.name, target.address().to_string());
    let grace = format_duration(source.grace);
    let lister = if source.query.endpoint().is_some() { "the cluster" } else { "DNS" };
    match news {
        News::Missing => {
            info!(pool, server, %grace, "server is missing from {lister}, and keeps its place for now");
        }
        News::Back => info!(pool, server, "server is back in {lister}"),
        News::Dropped => {
            info!(pool, server, "server is dropped, since {lister} no longer lists it")
        }
    }
}
