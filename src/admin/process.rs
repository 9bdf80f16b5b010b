//! What Linux says of this process and its host.

use std::fs;

use rustix::{
    param::{clock_ticks_per_second, page_size},
    process::{Resource, getrlimit},
};

pub struct Resources {
    pub cpu_seconds: f64,
    pub threads: u64,
    pub virtual_bytes: u64,
    pub resident_bytes: u64,
    pub open_files: usize,
    /// `None` if there is no limit.
    pub max_files: Option<u64>,
}

/// `None` without `/proc`.
pub fn resources() -> Option<Resources> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    // The second field is the program's name in brackets, which may hold anything.
    let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
    // By its number in proc(5).
    let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
    Some(Resources {
        cpu_seconds: (field(14)? + field(15)?) as f64 / clock_ticks_per_second() as f64,
        threads: field(20)?,
        virtual_bytes: field(23)?,
        resident_bytes: field(24)? * page_size() as u64,
        // Listing them takes one more.
        open_files: fs::read_dir("/proc/self/fd").ok()?.count().saturating_sub(1),
        max_files: getrlimit(Resource::Nofile).current,
    })
}

/// In Kubernetes, that is the pod's name.
pub fn host_name() -> Option<String> {
    Some(fs::read_to_string("/proc/sys/kernel/hostname").ok()?.trim().to_owned())
}
