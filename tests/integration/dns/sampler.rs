//! A name server that gives only a part of each answer, in the ways that real ones do.

use std::{
    io::{self, Read, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    sync::{Arc, Mutex, Weak},
    thread,
    time::Duration,
};

use hickory_resolver::proto::{
    op::Message,
    rr::{
        Name, RData, Record,
        rdata::{A, CNAME, SRV},
    },
};

use crate::harness::{Port, eventually};

/// How much of an answer is sent.
#[derive(Clone, Copy)]
pub enum Part {
    All,
    /// So many records, with no sign that there are more.
    Random(usize),
    First(usize),
    /// The truncation bit, and an end in the middle of the fourth record.
    Cut {
        shuffled: bool,
    },
}

#[derive(Clone, Copy)]
pub enum Tcp {
    Gives(Part),
    Refused,
    Silent,
}

pub struct Sampler {
    state: Arc<Mutex<State>>,
    address: String,
    _port: Port,
}

struct State {
    records: Vec<Record>,
    udp: Part,
    tcp: Tcp,
    /// The questions for IPv4 addresses and SRV records, over UDP and over TCP.
    asked: [usize; 2],
}

impl Sampler {
    pub fn start(udp: Part, tcp: Tcp, records: Vec<Record>) -> Self {
        let port = Port::claim();
        let address = format!("127.0.0.2:{}", port.number());
        let state = Arc::new(Mutex::new(State { records, udp, tcp, asked: [0; 2] }));
        let (socket, weak) = (UdpSocket::bind(&address).unwrap(), Arc::downgrade(&state));
        thread::spawn(move || serve_udp(&socket, &weak));
        if !matches!(tcp, Tcp::Refused) {
            let (listener, weak) = (TcpListener::bind(&address).unwrap(), Arc::downgrade(&state));
            thread::spawn(move || {
                for stream in listener.incoming().flatten() {
                    let Some(state) = weak.upgrade() else { return };
                    thread::spawn(move || serve_tcp(stream, &state));
                }
            });
        }
        Self { state, address, _port: port }
    }

    pub fn addresses(&self) -> [String; 1] {
        [self.address.clone()]
    }

    pub fn serve(&self, records: Vec<Record>) {
        self.state.lock().unwrap().records = records;
    }

    /// From now on, connections are closed unanswered.
    pub fn break_tcp(&self) {
        self.state.lock().unwrap().tcp = Tcp::Refused;
    }

    /// How many questions have come over UDP, and how many over TCP.
    pub fn asked(&self) -> [usize; 2] {
        self.state.lock().unwrap().asked
    }

    /// Waits for `count` more look-ups. Questions that follow each other closely count as one.
    #[track_caller]
    pub fn wait_for_look_ups(&self, count: usize) {
        for _ in 0..count {
            let before = self.asked()[0];
            eventually("a question comes", || self.asked()[0] > before);
            eventually("the questions pause", || {
                let before = self.asked();
                thread::sleep(Duration::from_millis(200));
                self.asked() == before
            });
        }
    }
}

impl Drop for Sampler {
    fn drop(&mut self) {
        // The thread that waits in `accept` ends if it wakes to find the state gone.
        let state = State { records: Vec::new(), udp: Part::All, tcp: Tcp::Refused, asked: [0; 2] };
        self.state = Arc::new(Mutex::new(state));
        TcpStream::connect(&self.address).ok();
    }
}

pub fn a(name: &str, ip: &str) -> Record {
    record(name, RData::A(A(ip.parse().unwrap())))
}

pub fn srv(name: &str, target: &str, port: u16) -> Record {
    record(name, RData::SRV(SRV::new(1, 1, port, full(target))))
}

pub fn alias(name: &str, target: &str) -> Record {
    record(name, RData::CNAME(CNAME(full(target))))
}

fn record(name: &str, data: RData) -> Record {
    Record::from_rdata(full(name), 0, data)
}

fn full(name: &str) -> Name {
    Name::from_ascii(format!("{name}.")).unwrap()
}

fn serve_udp(socket: &UdpSocket, state: &Weak<Mutex<State>>) {
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let mut packet = [0; 512];
    loop {
        let received = socket.recv_from(&mut packet);
        let Some(state) = state.upgrade() else { return };
        if let Ok((length, asker)) = received {
            let mut state = state.lock().unwrap();
            let part = state.udp;
            socket.send_to(&state.answer(&packet[..length], part, 0), asker).ok();
        }
    }
}

fn serve_tcp(mut stream: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    loop {
        let mut length = [0; 2];
        stream.read_exact(&mut length)?;
        let mut question = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut question)?;
        let mut state = state.lock().unwrap();
        let answer = match state.tcp {
            Tcp::Gives(part) => state.answer(&question, part, 1),
            Tcp::Refused => return Ok(()),
            Tcp::Silent => continue,
        };
        let length = u16::try_from(answer.len()).unwrap().to_be_bytes();
        stream.write_all(&[&length[..], &answer].concat())?;
    }
}

impl State {
    /// An alias is given alone, for the asker to follow.
    fn answer(&mut self, question: &[u8], part: Part, transport: usize) -> Vec<u8> {
        let mut message = Message::from_vec(question).unwrap().into_response();
        let (name, kind) = (message.queries[0].name.clone(), message.queries[0].query_type);
        let fits = |record: &&Record| {
            record.name == name && (record.record_type() == kind || record.record_type().is_cname())
        };
        let mut records: Vec<_> = self.records.iter().filter(fits).cloned().collect();
        self.asked[transport] += usize::from(!records.is_empty());
        if matches!(part, Part::Random(_) | Part::Cut { shuffled: true }) {
            fastrand::shuffle(&mut records);
        }
        let cut = matches!(part, Part::Cut { .. }) && records.len() > 3;
        records.truncate(match part {
            Part::All => usize::MAX,
            Part::Random(count) | Part::First(count) => count,
            Part::Cut { .. } => 4,
        });
        (message.answers, message.edns, message.metadata.truncation) = (records, None, cut);
        let mut bytes = message.to_vec().unwrap();
        bytes.truncate(bytes.len() - if cut { 3 } else { 0 });
        bytes
    }
}
