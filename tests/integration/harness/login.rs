//! One user name and password, in the forms that the proxy, memcached and a client take.

use std::fs;

use tempfile::NamedTempFile;

use super::{Client, Memcached, Pool};

pub struct Login {
    pub password: String,
    for_proxy: NamedTempFile,
    for_memcached: NamedTempFile,
}

impl Login {
    pub const USER: &str = "app";

    pub fn new(password: &str) -> Self {
        let [for_proxy, for_memcached] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        fs::write(&for_proxy, format!("{password}\n")).unwrap();
        fs::write(&for_memcached, format!("{}:{password}\n", Self::USER)).unwrap();
        Self { password: password.into(), for_proxy, for_memcached }
    }

    /// The file that holds the password alone.
    pub fn path(&self) -> &str {
        self.for_proxy.path().to_str().unwrap()
    }

    /// What makes a memcached ask for this login.
    pub fn flags(&self) -> [&str; 2] {
        ["-Y", self.for_memcached.path().to_str().unwrap()]
    }

    pub fn server(&self) -> Memcached {
        Memcached::with_flags(&self.flags())
    }

    /// Logs in by the text method.
    #[track_caller]
    pub fn enter(&self, mut client: Client) -> Client {
        client.set("login", &format!("{} {}", Self::USER, self.password));
        client
    }
}

impl Pool {
    /// Asks clients for `login`.
    pub fn auth(self, login: &Login) -> Self {
        self.set("auth.username", Login::USER).set("auth.password_file", login.path())
    }

    /// Gives `login` to the servers.
    pub fn server_auth(self, login: &Login) -> Self {
        self.set("server_auth.username", Login::USER).set("server_auth.password_file", login.path())
    }
}
