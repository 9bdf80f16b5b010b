//! Counts what proxies send to a server and get from it, and can cut them off from it.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{Ipv4Addr, Shutdown, TcpListener, TcpStream},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
};

use crate::error::Result;

pub struct Meter {
    pub port: u16,
    listener: TcpListener,
    shared: Arc<Shared>,
}

#[derive(Clone, Copy)]
pub struct Reading {
    /// Command lines, so a probe counts, and a multiget counts once.
    pub requests: u64,
    /// In both directions.
    pub bytes: u64,
}

#[derive(Default)]
struct Shared {
    requests: AtomicU64,
    bytes: AtomicU64,
    links: Mutex<Links>,
}

#[derive(Default)]
struct Links {
    is_cut: bool,
    ends: Vec<Weak<TcpStream>>,
}

/// Passes on all that is read through it.
struct Tap<'a> {
    from: &'a TcpStream,
    to: &'a TcpStream,
    bytes: &'a AtomicU64,
}

impl Meter {
    pub fn start(server: u16) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        // A whole fleet connects at once.
        socket2::SockRef::from(&listener).listen(4096)?;
        let (port, shared) = (listener.local_addr()?.port(), Arc::<Shared>::default());
        let meter = Self { port, listener: listener.try_clone()?, shared: shared.clone() };
        thread::spawn(move || listener.incoming().try_for_each(|near| shared.link(near?, server)));
        Ok(meter)
    }

    /// What has passed since the last call.
    pub fn take(&self) -> Reading {
        let Shared { requests, bytes, .. } = &*self.shared;
        Reading { requests: requests.swap(0, Relaxed), bytes: bytes.swap(0, Relaxed) }
    }

    /// Closes every connection, and each new one at once. The server keeps its items.
    pub fn cut(&self) {
        let mut links = self.shared.links();
        links.is_cut = true;
        for end in links.ends.drain(..).filter_map(|end| end.upgrade()) {
            let _ = end.shutdown(Shutdown::Both);
        }
    }

    pub fn restore(&self) {
        self.shared.links().is_cut = false;
    }
}

impl Drop for Meter {
    /// Fails the waiting `accept` and every read, which ends the threads.
    fn drop(&mut self) {
        let _ = socket2::SockRef::from(&self.listener).shutdown(Shutdown::Both);
        self.cut();
    }
}

impl Shared {
    fn links(&self) -> MutexGuard<'_, Links> {
        self.links.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn link(self: &Arc<Self>, near: TcpStream, server: u16) -> io::Result<()> {
        let mut links = self.links();
        if links.is_cut {
            return Ok(());
        }
        let ends = [near, TcpStream::connect((Ipv4Addr::LOCALHOST, server))?].map(Arc::new);
        for end in &ends {
            end.set_nodelay(true)?;
            links.ends.push(Arc::downgrade(end));
        }
        let (shared, [near, far]) = (self.clone(), ends.clone());
        thread::spawn(move || {
            let _ = shared.count_requests(Tap { from: &near, to: &far, bytes: &shared.bytes });
            far.shutdown(Shutdown::Write)
        });
        let (shared, [near, far]) = (self.clone(), ends);
        thread::spawn(move || {
            let mut replies = Tap { from: &far, to: &near, bytes: &shared.bytes };
            let _ = io::copy(&mut replies, &mut io::sink());
            near.shutdown(Shutdown::Both)
        });
        Ok(())
    }

    fn count_requests(&self, requests: Tap<'_>) -> io::Result<()> {
        let (mut requests, mut line) = (BufReader::new(requests), Vec::new());
        while requests.read_until(b'\n', &mut line)? > 0 {
            self.requests.fetch_add(1, Relaxed);
            if let Some(length) = data_length(&String::from_utf8_lossy(&line)) {
                io::copy(&mut requests.by_ref().take(length + 2), &mut io::sink())?;
            }
            line.clear();
        }
        Ok(())
    }
}

/// The length of the value that follows a command line, if one does.
fn data_length(line: &str) -> Option<u64> {
    let mut words = line.trim_end().split(' ');
    let skipped = match words.next()? {
        "ms" => 1,
        "set" | "add" | "replace" | "append" | "prepend" | "cas" => 3,
        _ => return None,
    };
    words.nth(skipped)?.parse().ok()
}

impl Read for Tap<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.from.read(buffer)?;
        self.bytes.fetch_add(count as u64, Relaxed);
        self.to.write_all(&buffer[..count])?;
        Ok(count)
    }
}
