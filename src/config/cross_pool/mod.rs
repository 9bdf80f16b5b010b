//! The checks that take all the pools of a process together, and the settings that follow from them.

mod links;
mod listeners;
mod shared_servers;

pub(super) use self::{
    links::{check_links, mark_spares},
    listeners::check_listeners,
    shared_servers::mark_shared_servers,
};
