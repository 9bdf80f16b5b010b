//! Tells when the requests that were routed before an edit have all ended.
//!
//! The topologies between two edits share a generation, and whoever has a request under way holds on to
//! the topology that routed it. So once nobody holds a generation, none of its requests can still land.
//! Without that wait, a `set` on its way to a key's old owner could land after the key had been moved.

use tokio::sync::watch;

#[derive(Clone)]
pub struct Generation {
    _held: watch::Receiver<()>,
    /// Closes when nobody holds this generation.
    end: watch::Sender<()>,
    /// The ends of the generations before it that were still held when it began.
    earlier: Vec<watch::Sender<()>>,
}

impl Generation {
    pub(super) fn first() -> Self {
        let (end, _held) = watch::channel(());
        Self { _held, end, earlier: Vec::new() }
    }

    pub fn next(&self) -> Self {
        let open = self.earlier.iter().chain([&self.end]).filter(|end| !end.is_closed());
        Self { earlier: open.cloned().collect(), ..Self::first() }
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        self.end.same_channel(&other.end)
    }

    /// Whether an earlier generation is still held. If so, the future waits for its end, and holds none.
    pub fn unfinished(&self) -> Option<impl Future<Output = ()> + use<>> {
        let end = self.earlier.iter().find(|end| !end.is_closed())?.clone();
        Some(async move { end.closed().await })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn generation_is_unfinished_until_its_last_holder_lets_go() {
        let first = Generation::first();
        let held_by_a_request = first.clone();
        let third = first.next().next();
        drop(first);
        assert!(third.unfinished().is_some());
        drop(held_by_a_request);
        assert!(third.unfinished().is_none());
    }
}
