//! A model worker. It routes as a real one does and runs the same procedures, on connections of its own.
//!
//! It may lose its processor before any request that it sends and after any answer that it gets, so the
//! steps of several workers and of the control thread meet in every order. Its requests to one server keep
//! theirs.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc, sync::Arc, time::Duration};

use tokio::{sync::Mutex, time::sleep};

use super::dice::Dice;
use crate::{
    control::{Environment, Link},
    pool::{Peer, Pool, Server, ServerId},
    protocol::{Answer, Failure, OwnedCommand, ServerRequest},
    request::{self, Transport},
};

pub struct Worker {
    pool: Arc<Pool>,
    environment: Environment,
    links: RefCell<BTreeMap<ServerId, Link>>,
    /// For each server, held by the request that is next to leave.
    queues: RefCell<BTreeMap<ServerId, Rc<Mutex<()>>>>,
    dice: Dice,
}

impl Worker {
    pub fn new(pool: Arc<Pool>, environment: Environment, dice: Dice) -> Self {
        Self { pool, environment, links: RefCell::default(), queues: RefCell::default(), dice }
    }

    pub async fn request(&self, command: OwnedCommand) -> Answer {
        request::perform(self, &command).await
    }

    async fn ask(&self, Peer { server, endpoint, .. }: &Peer, ask: ServerRequest) -> Answer {
        let queue = self.queues.borrow_mut().entry(server.id).or_default().clone();
        // Those that have waited for another leave together with it.
        let turn = match queue.try_lock() {
            Ok(turn) => {
                self.maybe_stall().await;
                turn
            }
            Err(_) => queue.lock().await,
        };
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
        drop(turn);
        let answer = answer.await.0.inspect(|_| server.note_served());
        self.maybe_stall().await;
        answer
    }

    async fn maybe_stall(&self) {
        match self.dice.roll(0..16) {
            0 => self.dice.pause(0..120).await,
            1..4 => self.dice.pause(0..4).await,
            _ => {}
        }
    }
}

impl Transport for Worker {
    fn pool(&self) -> &Pool {
        &self.pool
    }

    async fn send(&self, server: &Server, ask: ServerRequest) -> Answer {
        let peer = self.pool.topology().peer(server.id).filter(|peer| peer.is_up).cloned();
        self.ask(&peer.ok_or(Failure::Ejected)?, ask).await
    }

    async fn sleep(&self, time: Duration) {
        sleep(time).await;
    }
}
