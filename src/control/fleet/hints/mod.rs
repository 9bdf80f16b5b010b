//! Hinted handoff: the jobs that store the keys of the writes that a server has missed, and delete those keys from it.
//!
//! Only `deadline` is needed for safety. The others decide how soon a server can serve again, and how much it loses.
//!
//! | module | what it does |
//! | --- | --- |
//! | `opener` | opens a list of hints for the workers, and announces it |
//! | `upkeep` | stores the hints that this proxy still owes for one server, and stores lost ones again |
//! | `deadline` | keeps one server out of service while hints against it are overdue |
//! | `replayer` | sees that one server's hints are replayed, by this proxy or another |
//! | `list_replay` | replays one list once |
//! | `loss` | flushes a server whose hints are lost |

pub mod deadline;
mod list_replay;
pub mod loss;
pub mod opener;
pub mod replayer;
pub mod upkeep;
