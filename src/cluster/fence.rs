//! Writes that failed on a connection may still be applied, after later ones. A fence stands until that
//! can no longer happen, and the keys behind it are not trusted even if they have been deleted since.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::{
    io::{self, AsyncWriteExt},
    time::sleep,
};

use super::Connection;

/// How long a connection may stay silent while its server answers on others. By then it is taken to
/// have been forgotten on the way, and is reset.
pub const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug)]
pub struct Fence(Weak<()>);

impl Fence {
    /// A fence, and the post that keeps it up until it is dropped.
    pub fn raise() -> (Self, Arc<()>) {
        let post = Arc::new(());
        (Self(Arc::downgrade(&post)), post)
    }

    pub(super) fn stands(&self) -> bool {
        self.0.strong_count() > 0
    }
}

/// Returns when nothing that was sent on `connection` can still take effect. A server closes its side
/// only after it has run all that it read, so the end of the stream is the proof. `answering` waits
/// for a good probe, in case it was a relay that closed.
pub(super) async fn outlast(mut connection: Box<dyn Connection>, answering: impl AsyncFn()) {
    let ended = async {
        // An error ends the connection as surely as a close does.
        let _ = connection.shutdown().await;
        let _ = io::copy(&mut connection, &mut io::sink()).await;
    };
    let forgotten = async {
        answering().await;
        sleep(PATIENCE).await;
    };
    tokio::select! {
        biased;
        () = ended => {}
        () = forgotten => {}
    }
    drop(connection);
    answering().await;
}
