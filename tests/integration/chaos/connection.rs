//! A client whose proxy may be killed in mid-reply. A lost connection is an error, and a wrong reply is a panic.

use std::io::{BufRead, BufReader, ErrorKind, Read, Result, Write};

use socket2::Socket;

use crate::harness::{Client, Frame};

pub struct Connection(BufReader<Socket>);

impl Connection {
    pub fn open(address: &str) -> Result<Self> {
        Ok(Self(BufReader::new(Client::try_connect(address)?.socket())))
    }

    /// Sends `request` and a CRLF, and returns the first line of the reply.
    pub fn ask(&mut self, request: &str) -> Result<String> {
        self.0.get_mut().write_all(format!("{request}\r\n").as_bytes())?;
        self.line()
    }

    pub fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        Ok(line.strip_suffix("\r\n").ok_or(ErrorKind::UnexpectedEof)?.into())
    }

    /// The keys and values that answer a `get`, `gets` or `gat`. No value has a line break.
    pub fn retrieve(&mut self, request: &str) -> Result<Vec<(String, String)>> {
        let (mut items, mut line) = (Vec::new(), self.ask(request)?);
        while line != "END" {
            let ["VALUE", key, _, length, ..] = line.split(' ').collect::<Vec<_>>()[..] else {
                panic!("expected VALUE or END, got {line:?}");
            };
            let value = self.line()?;
            assert_eq!(length.parse(), Ok(value.len()), "{line:?} came with {value:?}");
            items.push((key.into(), value));
            line = self.line()?;
        }
        Ok(items)
    }

    pub fn call(&mut self, request: &Frame) -> Result<Frame> {
        const HEADER: usize = 24;
        self.0.get_mut().write_all(&request.encode())?;
        let mut reply = vec![0; HEADER];
        self.0.read_exact(&mut reply)?;
        let body = u32::from_be_bytes(reply[8..12].try_into().unwrap());
        reply.resize(HEADER + body as usize, 0);
        self.0.read_exact(&mut reply[HEADER..])?;
        Ok(Frame::decode_all(&reply).remove(0))
    }
}
