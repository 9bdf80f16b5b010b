//! A TCP relay that stands for the network between the proxy and one server.
//!
//! Unlike a restart, none of its faults makes the server lose an item.

use std::{
    collections::BTreeMap,
    io::{Read, Write},
    net::{Shutdown, TcpStream},
    sync::{Arc, Condvar, Mutex, MutexGuard},
    thread,
    time::{Duration, Instant},
};

use super::{Listener, RESERVED, eventually};

pub struct Relay {
    listener: Listener,
    network: Arc<Network>,
}

#[derive(Default)]
struct Network {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    links: BTreeMap<usize, Link>,
    accepted: usize,
    cut: bool,
    /// Links with a lower number carry nothing for now.
    held_below: usize,
    delay: Duration,
    idle_limit: Option<Duration>,
    /// What the proxy has sent since `record`, delivered or not.
    recording: Option<Vec<u8>>,
    /// How many more bytes the proxy may send before the relay cuts itself.
    allowance: Option<usize>,
    /// A hold begins when the proxy sends this.
    hold_at: Option<&'static str>,
}

struct Link {
    ends: [Arc<TcpStream>; 2],
    last_used: Instant,
    forgotten: bool,
}

impl Relay {
    pub fn to(server: String) -> Self {
        let network = Arc::new(Network::default());
        let shared = Arc::clone(&network);
        Self { listener: Listener::start(move |proxy| shared.link(proxy, &server)), network }
    }

    pub fn address(&self) -> String {
        self.listener.address()
    }

    /// Closes every connection, and each new one at once. Held bytes are lost.
    pub fn cut(&self) {
        self.network.change(State::cut);
    }

    /// Cuts the relay once the proxy has sent this many more bytes; the last piece is lost.
    pub fn cut_after(&self, bytes: usize) {
        self.network.change(|state| state.allowance = Some(bytes));
    }

    pub fn is_cut(&self) -> bool {
        self.network.lock().cut
    }

    /// Keeps back all bytes until `restore`, which delivers them even if their sender has gone.
    pub fn hold(&self) {
        self.network.change(|state| state.held_below = usize::MAX);
    }

    /// Like `hold`, from the piece in which the proxy sends `text`. Probes pass until then.
    pub fn hold_at(&self, text: &'static str) {
        self.network.change(|state| state.hold_at = Some(text));
    }

    /// Like `hold`, but connections made from now on work.
    pub fn hold_open_connections(&self) {
        self.network.change(|state| state.held_below = state.accepted);
    }

    /// Ends a cut or a hold.
    pub fn restore(&self) {
        self.network.change(|state| (state.cut, state.held_below) = (false, 0));
    }

    /// Makes each piece of a reply wait this long.
    pub fn delay(&self, delay: Duration) {
        self.network.change(|state| state.delay = delay);
    }

    /// Like a firewall, silently drops all that follows on a connection that was idle this long.
    pub fn forget_idle_after(&self, limit: Duration) {
        self.network.change(|state| state.idle_limit = Some(limit));
    }

    /// Starts a new recording of what the proxy sends.
    pub fn record(&self) {
        self.network.change(|state| state.recording = Some(Vec::new()));
    }

    pub fn recording(&self) -> String {
        String::from_utf8_lossy(self.network.lock().recording.as_ref().unwrap()).into()
    }

    /// The recording, without the probes, the fleet's own items and the questions that open a connection.
    pub fn recorded_requests(&self) -> String {
        let recording = self.recording().replace("stats settings\r\nstats\r\nmn\r\n", "");
        let (mut lines, mut requests) = (recording.split_inclusive("\r\n"), String::new());
        while let Some(line) = lines.next() {
            let verb = line.split(' ').next().unwrap();
            if line.contains(RESERVED) && ["set", "add", "cas", "append"].contains(&verb) {
                lines.next();
            } else if !line.contains(RESERVED) && line != "version\r\n" {
                requests += line;
            }
        }
        requests
    }

    /// Waits until the recording holds `text`.
    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        eventually(&format!("the proxy sends {text:?}"), || self.recording().contains(text));
    }

    /// The numbers of the connections that are open; they count up from 0.
    pub fn open_connections(&self) -> Vec<usize> {
        self.network.lock().links.keys().copied().collect()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.cut();
    }
}

impl State {
    fn cut(&mut self) {
        self.cut = true;
        for end in std::mem::take(&mut self.links).values().flat_map(|link| &link.ends) {
            end.shutdown(Shutdown::Both).ok();
        }
    }

    fn inspect(&mut self, request: &[u8]) {
        if let Some(recording) = &mut self.recording {
            recording.extend(request);
        }
        if self.hold_at.take_if(|text| String::from_utf8_lossy(request).contains(*text)).is_some() {
            self.held_below = usize::MAX;
        }
        if let Some(allowance) = self.allowance {
            self.allowance = allowance.checked_sub(request.len());
            if self.allowance.is_none() {
                self.cut();
            }
        }
    }
}

impl Network {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.lock());
        self.changed.notify_all();
    }

    fn link(self: &Arc<Self>, proxy: TcpStream, server: &str) {
        let Ok(server) = TcpStream::connect(server) else { return };
        server.set_nodelay(true).ok();
        let (proxy, server) = (Arc::new(proxy), Arc::new(server));
        let mut state = self.lock();
        if state.cut {
            return;
        }
        let number = state.accepted;
        state.accepted += 1;
        let ends = [Arc::clone(&proxy), Arc::clone(&server)];
        state.links.insert(number, Link { ends, last_used: Instant::now(), forgotten: false });
        let network = Arc::clone(self);
        thread::spawn(move || {
            thread::scope(|scope| {
                scope.spawn(|| network.carry(number, &proxy, &server, true));
                network.carry(number, &server, &proxy, false);
                proxy.shutdown(Shutdown::Read).ok();
            });
            network.lock().links.remove(&number);
        });
    }

    /// Carries one direction of a link until its end of file, which is held and forgotten like bytes.
    fn carry(&self, number: usize, mut from: &TcpStream, mut to: &TcpStream, upstream: bool) {
        let mut buffer = vec![0; 64 * 1024];
        loop {
            let length = from.read(&mut buffer).unwrap_or(0);
            if upstream {
                self.change(|state| state.inspect(&buffer[..length]));
            } else {
                let delay = self.lock().delay;
                thread::sleep(delay);
            }
            let passes = self.wait_to_pass(number);
            if length == 0 {
                if passes {
                    to.shutdown(Shutdown::Write).ok();
                }
                return;
            }
            if passes {
                // A peer that has gone shows as an end of file in the other direction.
                to.write_all(&buffer[..length]).ok();
            }
        }
    }

    fn wait_to_pass(&self, number: usize) -> bool {
        let held =
            |state: &mut State| number < state.held_below && state.links.contains_key(&number);
        let mut state = self.changed.wait_while(self.lock(), held).unwrap();
        let idle_limit = state.idle_limit;
        let Some(link) = state.links.get_mut(&number) else { return false };
        link.forgotten |= idle_limit.is_some_and(|limit| link.last_used.elapsed() > limit);
        link.last_used = Instant::now();
        !link.forgotten
    }
}
