//! Loopback ports that no parallel test, in this run or another, can take.
//!
//! A TCP port is claimed by holding the UDP port of the same number, so the claim outlives a server's
//! restart and ends with the process. The range lies below the ports that the kernel picks by itself.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket},
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use socket2::{Domain, Socket, Type};

const RANGE: Range<u16> = 20_000..32_000;

/// A claim on a TCP port, held until the last clone is dropped.
#[derive(Clone)]
pub struct Port {
    number: u16,
    _claim: Arc<UdpSocket>,
}

impl Port {
    pub fn claim() -> Self {
        Self::claim_run(1).remove(0)
    }

    /// Claims `count` consecutive ports.
    pub fn claim_run(count: u16) -> Vec<Self> {
        let claim_from = |first| (first..first + count).map(Self::try_claim).collect();
        (0..1000).find_map(|_| claim_from(fastrand::u16(RANGE))).expect("no free port")
    }

    fn try_claim(number: u16) -> Option<Self> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, number));
        let claim = UdpSocket::bind(address).ok()?;
        // Binding without listening finds another program's listener, and is in nobody's way if a
        // child that is being spawned holds the descriptor a little longer.
        let trial = Socket::new(Domain::IPV4, Type::STREAM, None).ok()?;
        trial.set_reuse_address(true).ok()?;
        trial.bind(&address.into()).ok()?;
        Some(Self { number, _claim: Arc::new(claim) })
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }
}

/// A listener inside the test process, which accepts until it is dropped.
pub struct Listener {
    port: Port,
    closed: Arc<AtomicBool>,
}

impl Listener {
    pub fn start(mut accept: impl FnMut(TcpStream) + Send + 'static) -> Self {
        let port = Port::claim();
        let listener = TcpListener::bind(port.address()).unwrap();
        let closed = Arc::new(AtomicBool::new(false));
        let stop = Arc::clone(&closed);
        thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !stop.load(Ordering::SeqCst)).flatten()
            {
                stream.set_nodelay(true).ok();
                accept(stream);
            }
        });
        Self { port, closed }
    }

    pub fn address(&self) -> String {
        self.port.address()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::SeqCst);
        // Wakes the thread that waits in `accept`.
        TcpStream::connect(self.address()).ok();
    }
}
