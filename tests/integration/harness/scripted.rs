//! A server that follows a script, for faults that a real memcached cannot be made to show.
//!
//! It answers the proxy's greeting and probes by itself, and hands all else to the script.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpStream},
    sync::Arc,
    thread,
    time::Duration,
};

use socket2::SockRef;

use super::Listener;

pub struct Scripted(Listener);

/// One request's line. A storage command's value has been read and dropped.
pub struct Request<'a> {
    pub words: Vec<&'a str>,
    stream: &'a TcpStream,
}

impl Scripted {
    pub fn start(script: impl Fn(&Request) + Send + Sync + 'static) -> Self {
        Self::of_version("1.6.18", script)
    }

    pub fn of_version(
        version: &'static str,
        script: impl Fn(&Request) + Send + Sync + 'static,
    ) -> Self {
        let script = Arc::new(script);
        Self(Listener::start(move |stream| {
            let script = Arc::clone(&script);
            thread::spawn(move || serve(&stream, version, &*script));
        }))
    }

    pub fn address(&self) -> String {
        self.0.address()
    }
}

impl Request<'_> {
    pub fn reply(&self, bytes: impl AsRef<[u8]>) {
        let mut stream = self.stream;
        stream.write_all(bytes.as_ref()).ok();
    }

    /// Ends the connection in an orderly way.
    pub fn close(&self) {
        self.stream.shutdown(Shutdown::Both).ok();
    }

    /// Ends the connection with a TCP reset.
    pub fn reset(&self) {
        SockRef::from(self.stream).set_linger(Some(Duration::ZERO)).ok();
        self.stream.shutdown(Shutdown::Read).ok();
    }
}

fn serve(stream: &TcpStream, version: &str, script: &dyn Fn(&Request)) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    let mut line = String::new();
    while reader.read_line(&mut line)? > 0 {
        let request = Request { words: line.split_whitespace().collect(), stream };
        if let ["ms", _, length, ..]
        | ["set" | "add" | "replace" | "append" | "prepend" | "cas", _, _, _, length, ..] =
            request.words[..]
        {
            reader.read_exact(&mut vec![0; length.parse::<usize>().unwrap() + 2])?;
        }
        match request.words[..] {
            ["version"] => request.reply(format!("VERSION {version}\r\n")),
            ["stats", ..] => request.reply("END\r\n"),
            ["mn"] => request.reply("MN\r\n"),
            _ => script(&request),
        }
        line.clear();
    }
    Ok(())
}
