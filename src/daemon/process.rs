//! What the proxy needs of its process: descriptors, and an allocator that gives memory back.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::info;

use crate::config::{Config, PoolConfig};

/// For standard streams, polling, files, DNS and the admin port.
const OVERHEAD: usize = 32;
/// What a pool that discovers its servers is assumed to find.
const DISCOVERED: usize = 64;

/// Raises the limit on open files as far as allowed, and returns how many clients fit in it while the
/// servers can still be reached.
pub fn room_for_clients(config: &Config) -> usize {
    let allowed = getrlimit(Resource::Nofile).maximum;
    // If this is refused, the limit that is read next is the one in force.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: allowed, maximum: allowed });
    let limit = getrlimit(Resource::Nofile)
        .current
        .and_then(|limit| limit.try_into().ok())
        .unwrap_or(usize::MAX);
    let for_pools = config.pools.iter().map(|pool| {
        let servers = if pool.discovery.is_some() { DISCOVERED } else { pool.servers.len() };
        // An edit may replace them all, and those that leave are still read during the handover.
        let servers = if pool.handover.is_zero() { servers } else { 2 * servers };
        // Each worker's connections, the control thread's, and one that lingers or lists keys.
        let connections = 1 + servers * (config.threads * pool.connections + 2);
        // A pool reaches its spare's servers by connections of its own.
        let is_its_spare =
            |user: &&PoolConfig| user.spare.as_ref().is_some_and(|it| it.pool == pool.name);
        connections * (1 + config.pools.iter().filter(is_its_spare).count())
    });
    let reserved = OVERHEAD + 3 * config.threads + for_pools.sum::<usize>();
    let room = limit.saturating_sub(reserved).max(limit / 4);
    if room < config.max_clients {
        info!(
            open_files = limit,
            clients = room,
            "the limit on open files allows fewer clients than max_clients"
        );
    }
    room.min(config.max_clients)
}

/// Keeps the buffers of large values on the heap, where reusing one costs no page faults, and returns
/// free pages to the system every few seconds, which glibc does not do by itself.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "glibc's allocator has only a C interface")]
pub async fn tend_heap() {
    // SAFETY: these calls take no pointers and lock what they change.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 2 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 4 << 20);
    }
    loop {
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
        // SAFETY: as above.
        unsafe { libc::malloc_trim(0) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub async fn tend_heap() {}
