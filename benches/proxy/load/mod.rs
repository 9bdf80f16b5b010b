//! Closed-loop load from one thread: a connection sends a batch, checks the replies, and sends the next.

mod application;
mod client;
mod connection;
mod items;
mod shape;
mod tally;
mod wire;

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    io::ErrorKind,
    time::{Duration, Instant},
};

use mio::{Events, Poll, Token};

pub use self::{
    application::{Application, LAG},
    client::Client,
    items::Items,
    shape::{Shape, Workload},
    tally::Tally,
    wire::{Link, identity},
};
use self::{client::REPLY_TIMEOUT, connection::Connection};
use crate::error::Result;

const EVENTS: usize = 256;
/// Between the keys of a multiget.
const STRIDE: usize = 7;

pub struct Load {
    pub items: Items,
    shape: Shape,
    connections: Vec<Connection>,
    poll: Poll,
    random: fastrand::Rng,
}

/// Which requests a run sends.
enum Plan {
    Mixed,
    SetEach(std::ops::Range<usize>),
    GetEach(std::ops::Range<usize>),
}

impl Load {
    pub fn connect(port: u16, shape: Shape) -> Result<Self> {
        let poll = Poll::new()?;
        let connections = (0..shape.connections)
            .map(|index| Connection::open(port, poll.registry(), Token(index), &shape))
            .collect::<Result<_>>()?;
        let items = Items::of(&shape);
        Ok(Self { items, shape, connections, poll, random: fastrand::Rng::with_seed(1) })
    }

    /// Stores every item that `shape` uses.
    pub fn fill(port: u16, shape: Shape) -> Result {
        Self::connect(port, shape.bulk())?.set_each().map(drop)
    }

    pub fn set_each(&mut self) -> Result<Tally> {
        self.run(Plan::SetEach(0..self.shape.keys), |_| Ok(false))
    }

    pub fn get_each(&mut self) -> Result<Tally> {
        self.run(Plan::GetEach(0..self.shape.keys), |_| Ok(false))
    }

    pub fn run_for(&mut self, length: Duration) -> Result<Tally> {
        self.run_until(|elapsed| Ok(elapsed >= length))
    }

    /// Sends the shape's mix until `done`, which is given the time so far, and then takes the last replies.
    pub fn run_until(&mut self, done: impl FnMut(Duration) -> Result<bool>) -> Result<Tally> {
        self.run(Plan::Mixed, done)
    }

    fn run(
        &mut self,
        mut plan: Plan,
        mut done: impl FnMut(Duration) -> Result<bool>,
    ) -> Result<Tally> {
        let Shape { connections, most_busy, pause, .. } = self.shape;
        let takes_turns = most_busy < connections || !pause.is_zero();
        let (mut tally, mut events) = (Tally::default(), Events::with_capacity(EVENTS));
        let began = Instant::now();
        let mut resting: BinaryHeap<_> =
            (0..connections).map(|index| Reverse((began + self.rest(), index))).collect();
        let (mut busy, mut sending, mut heard) = (0, true, began);

        while sending || busy > 0 {
            let now = Instant::now();
            sending = sending && !done(now - began)?;
            let mut wait = REPLY_TIMEOUT;
            while let Some(&Reverse((due, index))) = resting.peek()
                && sending
                && busy < most_busy
            {
                if due > now {
                    wait = due - now;
                    break;
                }
                resting.pop();
                sending = self.send(index, &mut plan)?;
                busy += usize::from(sending);
            }
            if busy == 0 && !sending {
                break;
            }
            match self.poll.poll(&mut events, Some(wait)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled?,
            }
            if busy == 0 || !events.is_empty() {
                heard = now;
            } else if heard.elapsed() >= REPLY_TIMEOUT {
                return Err(format!("no reply in {REPLY_TIMEOUT:?}").into());
            }
            for event in &events {
                let Token(index) = event.token();
                let connection = &mut self.connections[index];
                let Some(answered) = connection.advance(&self.items, &mut tally)? else { continue };
                if takes_turns {
                    resting.push(Reverse((answered + self.rest(), index)));
                } else if sending {
                    sending = self.send(index, &mut plan)?;
                }
                busy -= usize::from(takes_turns || !sending);
            }
        }
        tally.elapsed = began.elapsed();
        Ok(tally)
    }

    /// Random, so that unhurried clients do not fall into step.
    fn rest(&mut self) -> Duration {
        self.shape.pause.mul_f64(2.0 * self.random.f64())
    }

    /// Returns false if the plan has nothing left.
    fn send(&mut self, index: usize, plan: &mut Plan) -> Result<bool> {
        let Self { items, shape, random, poll, .. } = self;
        let connection = &mut self.connections[index];
        match plan {
            Plan::SetEach(keys) => {
                keys.take(shape.depth).for_each(|key| connection.set(items, key))
            }
            Plan::GetEach(keys) => {
                keys.take(shape.depth).for_each(|key| connection.get(items, [key]));
            }
            Plan::Mixed => {
                for _ in 0..shape.depth {
                    let first = items.draw(random);
                    if random.u32(..100) < shape.set_percent {
                        connection.set(items, first);
                    } else {
                        let keys =
                            (0..shape.keys_per_get).map(|n| (first + n * STRIDE) % shape.keys);
                        connection.get(items, keys);
                    }
                }
            }
        }
        connection.send(poll.registry())
    }
}
