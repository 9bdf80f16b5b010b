//! A model worker. It routes as a real one does and runs the same procedures, on connections of its own.
//!
//! It may lose its processor before any request that it sends and after any answer that it gets, so the
//! steps of several workers and of the control thread meet in every order.

use std::{cell::RefCell, collections::BTreeMap, sync::Arc, time::Duration};

use tokio::time::sleep;

use crate::{
    control::{Environment, Link},
    pool::{Peer, Pool, Server, ServerId, Topology},
    protocol::{Answer, Ask, Failure, OwnedCommand, as_outcome},
    request::{self, Look, Onward, Route, Transport},
};

pub struct Worker {
    pool: Arc<Pool>,
    environment: Environment,
    links: RefCell<BTreeMap<ServerId, Link>>,
    rng: RefCell<fastrand::Rng>,
}

impl Worker {
    pub fn new(pool: Arc<Pool>, environment: Environment, rng: fastrand::Rng) -> Self {
        Self { pool, environment, links: RefCell::default(), rng: rng.into() }
    }

    pub async fn request(&self, command: OwnedCommand) -> Answer {
        let topology = self.pool.topology();
        match request::route(&self.pool, &topology, &command.as_command()) {
            Route::Direct(peer) => self.ask(&topology.peers()[peer], Ask::Command(command)).await,
            Route::FallThrough(peer, look) => self.read(command, topology, (peer, look)).await,
            Route::Procedure { .. } => {
                drop(topology);
                request::run(self, &command).await
            }
            Route::Reserved => unreachable!("no model client has such a key"),
            Route::Miss => Ok(None),
            Route::NoServer => Err(Failure::Ejected.into()),
        }
    }

    async fn read(
        &self,
        command: OwnedCommand,
        topology: Arc<Topology>,
        first: (usize, Look),
    ) -> Answer {
        let mut next = Some(first);
        while let Some((position, look)) = next {
            let answer = self.ask(&topology.peers()[position], Ask::Command(command.clone())).await;
            next = match as_outcome(&answer, |outcome| look.onward(&self.pool, outcome)) {
                None => return answer,
                Some(Onward::After(look)) => look.next(&self.pool, &topology, command.key.as_key()),
                Some(Onward::Locked) => unreachable!("no model item has marks"),
            };
        }
        Ok(None)
    }

    async fn ask(&self, Peer { server, endpoint, .. }: &Peer, ask: Ask) -> Answer {
        self.maybe_stall().await;
        let open =
            || Link::open(self.pool.clone(), server.clone(), endpoint.clone(), &self.environment);
        let answer = {
            let mut links = self.links.borrow_mut();
            let link = links.entry(server.id).or_insert_with(open);
            if !Arc::ptr_eq(&link.endpoint, endpoint) {
                *link = open();
            }
            link.send(ask)
        };
        let answer = answer.await.0.inspect(|_| server.note_served());
        self.maybe_stall().await;
        answer
    }

    async fn maybe_stall(&self) {
        let millis = match self.rng.borrow_mut().u8(..16) {
            0 => 0..120,
            1..4 => 0..4,
            _ => return,
        };
        let millis = self.rng.borrow_mut().u64(millis);
        sleep(Duration::from_millis(millis)).await;
    }
}

impl Transport for Worker {
    fn pool(&self) -> &Pool {
        &self.pool
    }

    async fn send(&self, server: &Server, ask: Ask) -> Answer {
        let peer = self.pool.topology().peer(server.id).filter(|peer| peer.is_up).cloned();
        self.ask(&peer.ok_or(Failure::Ejected)?, ask).await
    }

    async fn sleep(&self, time: Duration) {
        sleep(time).await;
    }
}
