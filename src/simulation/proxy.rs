//! One proxy, from its start to its death: a real pool with its jobs, and model workers.

use std::{
    cell::{Cell, OnceCell},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use tokio::time::sleep;
use tracing::{info, info_span};

use super::{dice::Dice, network::Network, process::Process, worker::Worker};
use crate::{
    config::{Config, PoolConfig},
    control::{Controller, Environment, Spare},
    net::Resolver,
    pool::{Event, Peer, Pool},
    protocol::{self, Answer, Expiry, Limits, OwnedCommand, Parser, Request, Scratch},
};

/// The servers of a file, each with its weight.
pub type List = Vec<(usize, usize)>;

/// A pool with these servers, and `more` lines of settings.
pub fn settings(list: &[(usize, usize)], more: &str) -> PoolConfig {
    let server = |&(server, weight): &(usize, usize)| {
        format!("{{ address = '127.0.0.1:{}', weight = {weight} }}", Network::port(server))
    };
    let text = format!(
        "threads = 1
        [pools.main]
        listen = '127.0.0.1:11211'
        servers = [{}]
        points_per_weight = 16
        {more}",
        Vec::from_iter(list.iter().map(server)).join(", "),
    );
    Config::parse(text.as_bytes(), "simulation.toml".as_ref()).unwrap().pools.remove(0)
}

/// For one life of a proxy on `host`.
pub fn environment(network: &Rc<Network>, host: usize, workers: usize, seed: u64) -> Environment {
    let network = network.clone();
    Environment {
        connect: Rc::new(move |endpoint| {
            Box::pin(network.clone().connect(host, endpoint.location().unwrap().port()))
        }),
        time_to_compute: Some(|_| Duration::ZERO),
        seed,
        ..Environment::new(workers, Arc::new(Resolver::new(Vec::new())), 1 << 20)
    }
}

pub struct Proxy {
    /// Its host, and which of the host's lives it is.
    pub name: Rc<str>,
    process: Process,
    parts: OnceCell<(Controller, Vec<Worker>)>,
    has_joined: Cell<bool>,
    is_ending: Cell<bool>,
    requests_under_way: Cell<usize>,
    dice: Dice,
}

impl Proxy {
    pub fn start(name: &str, config: PoolConfig, environment: Environment) -> Rc<Self> {
        Self::start_with_spare(name, config, None, environment)
    }

    pub fn start_with_spare(
        name: &str,
        config: PoolConfig,
        spare: Option<PoolConfig>,
        environment: Environment,
    ) -> Rc<Self> {
        let proxy = Rc::new(Self {
            name: name.into(),
            process: Process::start(info_span!("proxy", %name)),
            parts: OnceCell::new(),
            has_joined: Cell::new(false),
            is_ending: Cell::new(false),
            requests_under_way: Cell::new(0),
            dice: Dice::new(environment.seed),
        });
        drop(proxy.run(async move |proxy| {
            let controller = Controller::start(&config, Arc::default(), environment.clone());
            let worker =
                |_| Worker::new(controller.pool.clone(), environment.clone(), proxy.dice.fork());
            let workers = (0..environment.workers).map(worker).collect();
            let (controller, _) = proxy.parts.get_or_init(|| (controller, workers));
            controller.configure(&config).await;
            controller.joined().await;
            if let Some(spare) = spare {
                let its_own = Controller::start(&spare, Arc::default(), environment);
                its_own.configure(&spare).await;
                Spare::new(controller, Some((its_own.pool.clone(), Arc::default()))).apply().await;
            }
            info!("takes clients");
            proxy.has_joined.set(true);
        }));
        proxy
    }

    pub fn is_serving(&self) -> bool {
        self.has_joined.get() && !self.is_ending.get()
    }

    pub async fn until_serving(&self) {
        while !self.is_serving() {
            sleep(Duration::from_millis(10)).await;
        }
    }

    /// For a proxy that has served.
    pub fn pool(&self) -> &Pool {
        &self.controller().pool
    }

    /// Whether every server is in service, and no handover, replay or edit is outstanding.
    pub fn is_calm(&self) -> bool {
        self.is_serving() && self.unrest().is_empty()
    }

    /// What keeps it from being calm.
    pub fn unrest(&self) -> Vec<&'static str> {
        let (pool, fleet) = (self.pool(), self.pool().report().fleet.clone());
        let has_hints =
            |peer: &Peer| fleet.hints_waiting.get(&peer.server.id).is_some_and(|&hints| hints > 0);
        let signs = [
            (pool.topology().peers().iter().any(|peer| !peer.is_up), "a server is ejected"),
            (!pool.topology().old_layouts.is_empty(), "a handover is under way"),
            (pool.journal_size().0 > 0, "its journal has keys"),
            (pool.topology().peers().iter().any(has_hints), "hints are waiting"),
            (fleet.edit_waits_for.is_some(), "an edit is waiting"),
            (!pool.report().refill.servers.is_empty(), "a server is being refilled"),
            (fleet.is_left_behind, "it is left behind"),
        ];
        signs.into_iter().filter_map(|(shows, sign)| shows.then_some(sign)).collect()
    }

    pub async fn reload(self: &Rc<Self>, config: PoolConfig) {
        self.run(async move |proxy| proxy.controller().configure(&config).await).await;
    }

    /// Returns `None` if the proxy dies before it answers.
    pub async fn request(self: &Rc<Self>, text: &str) -> Option<Answer> {
        let command = parse(text);
        self.requests_under_way.update(|count| count + 1);
        let answer = self.run(async move |proxy| {
            let (_, workers) = proxy.parts.get().unwrap();
            workers[proxy.dice.roll(0..workers.len())].request(command).await
        });
        let answer = answer.await;
        self.requests_under_way.update(|count| count - 1);
        answer
    }

    pub async fn flush_all(self: &Rc<Self>) -> Option<Answer> {
        self.run(async |proxy| proxy.pool().ask(|done| Event::Flush(Expiry(0), done)).await).await
    }

    /// Answers what it has been asked, tells its fleet, and ends.
    pub async fn exit(self: &Rc<Self>) {
        info!(proxy = %self.name, "exits");
        self.is_ending.set(true);
        while self.requests_under_way.get() > 0 {
            sleep(Duration::from_millis(10)).await;
        }
        self.run(async |proxy| proxy.controller().stop().await).await;
        self.process.kill();
    }

    pub fn kill(&self) {
        info!(proxy = %self.name, "is killed");
        self.is_ending.set(true);
        self.process.kill();
    }

    fn controller(&self) -> &Controller {
        &self.parts.get().unwrap().0
    }

    fn run<T: 'static, F: AsyncFnOnce(Rc<Self>) -> T + 'static>(
        self: &Rc<Self>,
        task: F,
    ) -> impl Future<Output = Option<T>> + use<T, F> {
        self.process.run(task(self.clone()))
    }
}

fn parse(text: &str) -> OwnedCommand {
    let limits = Limits { max_value_size: 100, max_retrieval: 100, allow_flush: true };
    match protocol::parse(Parser::default(), text.as_bytes(), &limits, &mut Scratch::default())
        .request
    {
        Request::Forward { command, .. } => command.into(),
        other => panic!("{text:?} is {other:?}"),
    }
}
