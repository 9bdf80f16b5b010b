//! The [`Transport`] that a worker gives its procedures.
//!
//! What they send is batched with its clients' other requests, on the connection that their own client uses.

use std::{cell::RefCell, rc::Rc, time::Duration};

use futures_util::future::LocalBoxFuture;
use tokio::{runtime::Handle, sync::oneshot};

use super::{handle::RouterHandle, tag::Ticket};
use crate::{
    pool::{Pool, Server, ServerId},
    protocol::{Answer, Failure, KeyBuf, ServerRequest},
    request::{self, Following, Transport},
    telemetry::Copies,
};

/// A procedure's request that has yet to be put on an upstream.
pub struct Call {
    /// Of the client that the procedure works for.
    pub session: u32,
    pub ticket: Option<Ticket>,
    pub handle: Rc<RouterHandle>,
    pub server: ServerId,
    pub ask: ServerRequest,
    pub answer: oneshot::Sender<Answer>,
}

/// What a worker's procedures share with it: they leave their requests here, and it takes them after each poll.
pub struct ProcedureIo {
    pub calls: RefCell<Vec<Call>>,
    /// Procedures that others have started, and that no client waits for.
    pub started: RefCell<Vec<LocalBoxFuture<'static, ()>>>,
    /// Has the timers.
    pub runtime: Handle,
    pub backlog_limit: usize,
}

/// One client's connections to one pool.
#[derive(Clone)]
pub struct Connections {
    pub handle: Rc<RouterHandle>,
    pub io: Rc<ProcedureIo>,
    pub session: u32,
    /// The request that waits for these calls, under which one that is slow or fails is reported.
    pub ticket: Option<Ticket>,
}

impl Transport for Connections {
    fn pool(&self) -> &Pool {
        &self.handle.pool
    }

    async fn send(&self, server: &Server, ask: ServerRequest) -> Answer {
        let (answer, answered) = oneshot::channel();
        let call = Call {
            session: self.session,
            ticket: self.ticket,
            handle: self.handle.clone(),
            server: server.id,
            ask,
            answer,
        };
        self.io.calls.borrow_mut().push(call);
        // A call is dropped unsent if the worker has no upstream for its server.
        answered.await.unwrap_or(Err(Failure::Ejected.into()))
    }

    async fn sleep(&self, time: Duration) {
        let timer = {
            let _entered = self.io.runtime.enter();
            tokio::time::sleep(time)
        };
        timer.await;
    }
}

impl Following for Connections {
    fn limit(&self) -> usize {
        self.io.backlog_limit
    }

    fn stats(&self) -> &Copies {
        &self.handle.stats().copies
    }

    fn start(&self, key: KeyBuf) {
        let io = Self { ticket: None, ..self.clone() };
        self.io
            .started
            .borrow_mut()
            .push(Box::pin(async move { request::catch_up(&io, &key).await }));
    }
}
