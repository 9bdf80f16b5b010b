//! Puts distance between a server and its clients. Bytes are delayed, but never wait for one another.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Shutdown, TcpListener, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use crate::error::Result;

pub struct Relay {
    pub port: u16,
    listener: TcpListener,
}

impl Relay {
    pub fn start(server: u16, round_trip: Duration) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let relay = Self { port: listener.local_addr()?.port(), listener: listener.try_clone()? };
        thread::spawn(move || -> io::Result<()> {
            for near in listener.incoming() {
                let (near, far) = (near?, TcpStream::connect((Ipv4Addr::LOCALHOST, server))?);
                carry(near.try_clone()?, far.try_clone()?, round_trip / 2)?;
                carry(far, near, round_trip / 2)?;
            }
            Ok(())
        });
        Ok(relay)
    }
}

impl Drop for Relay {
    /// Fails the waiting `accept`, which ends its thread.
    fn drop(&mut self) {
        let _ = socket2::SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, delay: Duration) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (wire, arrivals) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = [0; 16 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer)
            && wire.send((Instant::now() + delay, buffer[..count].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        for (due, bytes) in arrivals {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)?;
        }
        to.shutdown(Shutdown::Write)
    });
    Ok(())
}
