//! Puts the requests of a worker's procedures on its upstreams.
//!
//! A call keeps its place behind the earlier requests of its own client. If those may still be on a connection that a
//! new topology has replaced, the call waits here. On the new connection it could overtake one for the same key.

use std::mem;

use tokio::sync::oneshot;

use super::{
    calls::Call,
    clients::Clients,
    context::Context,
    tag::{Askers, Tag},
};
use crate::protocol::{Answer, Op, OwnedCommand, ServerRequest};

#[derive(Default)]
pub struct CallQueue {
    postponed: Vec<Call>,
}

impl CallQueue {
    /// Whether a call that has waited need not any more.
    #[inline]
    pub fn can_go_on(&self, clients: &Clients) -> bool {
        self.postponed.iter().any(|call| !clients.is_behind(call.session as usize))
    }

    /// Sends the calls that have waited, and then those that the procedures have made since.
    pub fn send(&mut self, clients: &mut Clients, context: &mut Context) {
        let Context { procedures, upstreams, now, .. } = context;
        let mut shared = SharedReads::default();
        for call in mem::take(&mut self.postponed).into_iter().chain(procedures.take_calls()) {
            if clients.is_behind(call.session as usize) {
                self.postponed.push(call);
                continue;
            }
            let Call { session, ticket, handle, server, ask, answer } = call;
            let router = clients.routers.get(handle.router as usize);
            let upstream = router.and_then(|router| router.upstream_to(server, session));
            match ask {
                ServerRequest::ForKey(read) if SharedReads::can_share(&read) => {
                    shared.add(upstream, read, answer)
                }
                ask => {
                    let tag = Tag::Procedure(answer, ticket);
                    upstreams.ask(upstream, ask, tag, *now, &mut clients.deliver());
                }
            }
        }
        for SharedRead { upstream, read, askers } in shared.0 {
            let tag = Tag::Procedures(askers.into());
            upstreams.ask(upstream, ServerRequest::ForKey(read), tag, *now, &mut clients.deliver());
        }
    }
}

/// The reads of the fleet's items in one turn. Every hint ends with a read of its list's head, and one read that
/// follows all those hints answers for them all.
#[derive(Default)]
struct SharedReads(Vec<SharedRead>);

struct SharedRead {
    upstream: Option<usize>,
    read: OwnedCommand,
    askers: Askers,
}

impl SharedReads {
    fn can_share(command: &OwnedCommand) -> bool {
        command.op == Op::Get { cas: false } && command.key.as_key().is_reserved()
    }

    fn add(&mut self, upstream: Option<usize>, read: OwnedCommand, asker: oneshot::Sender<Answer>) {
        match self.0.iter_mut().find(|it| it.upstream == upstream && it.read.key == read.key) {
            Some(same) => same.askers.0.push(asker),
            None => self.0.push(SharedRead { upstream, read, askers: Askers(vec![asker]) }),
        }
    }
}
