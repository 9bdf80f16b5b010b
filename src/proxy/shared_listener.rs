//! A listener that the first worker and the control thread both accept clients from.
//!
//! A client that connects for each request must not wait for a second thread, so the worker accepts it. Whatever has
//! to wait, or to be logged, is left to the [`Acceptor`](super::Acceptor): a handshake, a login, a refusal or an error.

use std::{
    io::ErrorKind,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use tokio::sync::Notify;

use super::admission::{Admission, ClientLimit};
use crate::{
    net::{Listener, Stream},
    pool::routing::Frontend,
    telemetry::ClientAddress,
};

pub struct SharedListener {
    pub socket: Arc<Listener>,
    pub frontend: Arc<Frontend>,
    /// Clients need neither TLS nor a login.
    pub is_plain: Arc<AtomicBool>,
    /// Clients are waiting that the worker has left to the control thread.
    pub left_over: Notify,
}

/// A client that is ready to be served.
pub struct NewClient {
    pub stream: Stream,
    pub address: ClientAddress,
    pub frontend: Arc<Frontend>,
    pub admission: Admission,
}

impl SharedListener {
    /// After `None` nobody is waiting, or the control thread has been told.
    pub fn take(&self, limit: &Arc<ClientLimit>) -> Option<NewClient> {
        if let Some(admission) = self.is_plain.load(SeqCst).then(|| limit.admit()).flatten() {
            match self.socket.accept() {
                Ok((stream, address)) => {
                    return Some(NewClient {
                        stream,
                        address,
                        frontend: self.frontend.clone(),
                        admission,
                    });
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                Err(_) => {}
            }
        }
        self.left_over.notify_one();
        None
    }
}
