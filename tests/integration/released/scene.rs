//! A proxy with an admin port and a JSON log, in front of the servers `a` and `b`.

use serde_json::Value;

use crate::harness::{Client, Memcached, Pool, Port, Proxy, Relay, Signal, eventually};

pub struct Scene {
    pub proxy: Proxy,
    pub pool: Pool,
    pub admin: Port,
    /// The way to `b`.
    pub relay: Relay,
    _servers: Vec<Memcached>,
}

impl Scene {
    pub fn start(settings: impl FnOnce(Pool) -> Pool) -> Self {
        let (servers, admin) = (Memcached::several(2), Port::claim());
        let relay = Relay::to(servers[1].address());
        let pool = Pool::new([servers[0].address(), relay.address()]).quick_health();
        // A limit that no host's limit on open files lowers.
        let pool = pool.set_process("max_clients", 100);
        let pool = settings(pool.set_process("admin.listen", admin.address()));
        let proxy = Proxy::start_with(&pool, &[("MCRING_LOG_FORMAT", "json")]);
        Self { proxy, pool, admin, relay, _servers: servers }
    }

    pub fn eject_b(&self) {
        self.relay.cut();
        self.proxy.wait_for("server ejected");
    }

    pub fn remove_b(&self) {
        self.proxy.reload(self.pool.clone().without("b"));
    }

    pub fn save_a_bad_file(&self) {
        self.proxy.save("no_such_setting = 1");
        self.proxy.process.signal(Signal::HUP);
        self.proxy.wait_for("reload refused");
    }
}

pub struct Reply {
    pub code: u16,
    pub content_type: String,
    pub body: String,
}

pub fn request(admin: &Port, method_and_path: &str) -> Reply {
    let mut client = Client::connect(&admin.address());
    client.send(format!("{method_and_path} HTTP/1.1\r\nHost: localhost\r\n\r\n"));
    let code = client.line().split(' ').nth(1).unwrap().parse().unwrap();
    let headers = std::iter::repeat_with(|| client.line().to_lowercase());
    let content_type = headers
        .take_while(|header| !header.is_empty())
        .filter_map(|header| Some(header.strip_prefix("content-type: ")?.to_owned()))
        .collect();
    Reply { code, content_type, body: String::from_utf8(client.rest()).unwrap() }
}

pub fn status(admin: &Port) -> Value {
    serde_json::from_str(&request(admin, "GET /status.json").body).unwrap()
}

pub fn wait_until_ready(admin: &Port) {
    eventually("the proxy is ready", || {
        Client::try_connect(&admin.address()).is_ok() && request(admin, "GET /readyz").code == 200
    });
}

/// Sends each text and meta command. Of two clients, the one that is returned stays connected.
pub fn known_traffic(proxy: &Proxy) -> Client {
    let mut client = proxy.client();
    let stores = ["set", "set", "add", "replace", "append", "prepend"];
    let stores = stores.map(|verb| format!("{verb} k 0 0 1\r\n1\r\n")).concat();
    client.exchange(&format!(
        "{stores}cas k 0 0 1 0\r\n1\r\nincr k 1\r\ndecr k 1\r\ntouch k 0\r\n\
         get k k k absent\r\ngets absent\r\ngat 0 k\r\ngats 0 absent\r\n\
         ms m 1\r\n1\r\nmg m v\r\nma m\r\nme absent\r\nmd m\r\ndelete k\r\n"
    ));
    assert_eq!(client.ask("flush_all"), "OK");
    assert_eq!(proxy.client().ask("mn"), "MN");
    client
}
