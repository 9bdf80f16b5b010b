//! The releases of memcached that tests run against.
//!
//! `MEMCACHED=oldest`, `newest` or `mixed` puts other servers in the place of the system's.

use std::{cell::Cell, env, process::Command};

use super::tool;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Release {
    /// 1.6.9.
    Oldest,
    /// Whichever `make test` found: 1.6.18 on Debian 12.
    System,
    Newest,
}

impl Release {
    pub const ALL: [Self; 3] = [Self::Oldest, Self::System, Self::Newest];

    /// Those that this run uses for a test that does not choose.
    fn in_use() -> &'static [Self] {
        match env::var("MEMCACHED").as_deref() {
            Err(_) => &[Self::System],
            Ok("oldest") => &[Self::Oldest],
            Ok("newest") => &[Self::Newest],
            Ok("mixed") => &[Self::Newest, Self::Oldest, Self::System],
            Ok(other) => panic!("MEMCACHED is {other:?}, and not oldest, newest or mixed"),
        }
    }

    /// Each in turn. A test has a thread of its own, so it gets the same ones in every run.
    pub fn next() -> Self {
        thread_local!(static STARTED: Cell<usize> = const { Cell::new(0) });
        let releases = Self::in_use();
        releases[STARTED.replace(STARTED.get() + 1) % releases.len()]
    }

    pub fn program(self) -> Command {
        tool(match self {
            Self::Oldest => "memcached-oldest",
            Self::System => "memcached",
            Self::Newest => "memcached-newest",
        })
    }
}

/// Whether every server of this run is at least this new.
pub fn since(release: Release) -> bool {
    Release::in_use().iter().all(|&used| used >= release)
}
