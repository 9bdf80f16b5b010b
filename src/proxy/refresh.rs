//! Brings a worker's frontends and routers up to date with the routings and topologies that have been published.

use std::{rc::Rc, sync::Arc};

use slab::Slab;

use super::{
    clients::Clients, context::Context, handle::RouterHandle, router::Router, shared::Shared,
    upstream::Fault,
};
use crate::{pool::Pool, protocol::Failure};

/// Returns whether any pool has a new topology.
pub fn outdated(
    clients: &mut Clients,
    context: &mut Context,
    shared: &Arc<Shared>,
    worker: usize,
) -> bool {
    context.needs_refresh = false;
    let (Clients { frontends, routers, .. }, mut has_new_routing) = (&mut *clients, false);
    for (_, frontend) in frontends.iter_mut().filter(|(_, frontend)| frontend.is_outdated()) {
        frontend.take_up_routing(|pool| handle(routers, pool, shared, worker));
        has_new_routing = true;
    }
    let outdated = routers.iter().filter(|(_, router)| router.is_outdated());
    let outdated: Vec<_> = outdated.map(|(id, _)| id).collect();
    outdated.iter().for_each(|&id| refresh_router(clients, context, id));
    if has_new_routing || !outdated.is_empty() {
        clients
            .frontends
            .iter_mut()
            .for_each(|(_, frontend)| frontend.take_up_topologies(&clients.routers));
    }
    !outdated.is_empty()
}

#[cold]
fn refresh_router(clients: &mut Clients, Context { upstreams, now, .. }: &mut Context, id: usize) {
    let Some(router) = clients.routers.get_mut(id) else { return };
    let (dropped, topology) = (router.refresh(upstreams), router.topology().clone());
    for id in dropped {
        // No client is to wait on a server once it is known to be out.
        if upstreams.get(id).is_some_and(|upstream| !topology.is_up(&upstream.server)) {
            upstreams.fail(id, Fault(Failure::Ejected, None), *now, &mut clients.deliver());
        }
        upstreams.retire(id);
    }
}

/// The handle of this worker's router for `pool`, which is made if there is none.
pub fn handle(
    routers: &mut Slab<Router>,
    pool: &Arc<Pool>,
    shared: &Arc<Shared>,
    worker: usize,
) -> Rc<RouterHandle> {
    if let Some((_, router)) = routers.iter().find(|(_, router)| Arc::ptr_eq(&router.pool, pool)) {
        return router.handle.clone();
    }
    let entry = routers.vacant_entry();
    let router = Router::new(entry.key(), pool.clone(), shared.clone(), worker);
    entry.insert(router).handle.clone()
}
