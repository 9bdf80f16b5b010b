//! What operators are told of one server.

use std::{sync::Arc, time::SystemTime};

#[derive(Clone)]
pub struct ServerInfo {
    /// Its name, or else its address as written. Like its zone, it is from the newest layout that has it.
    pub label: Arc<str>,
    pub zone: Option<String>,
    /// `None` while it serves.
    pub ejection: Option<Ejection>,
}

#[derive(Clone)]
pub struct Ejection {
    pub since: SystemTime,
    /// Why it is out now, which need not be why it went.
    pub cause: String,
}

impl ServerInfo {
    /// A server that is out already keeps the time at which it went.
    pub fn set_ejected(&mut self, cause: &str) {
        let since = self.ejection.take().map_or_else(SystemTime::now, |ejection| ejection.since);
        self.ejection = Some(Ejection { since, cause: cause.to_owned() });
    }
}
