//! A child, which as a rule listens on loopback: what it uses and what it logs. It never outlives the benchmark.

use std::{
    fmt::Display,
    fs,
    io::{BufRead, BufReader},
    net::{Ipv4Addr, TcpStream},
    path::Path,
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};

use super::host;
use crate::error::Result;

/// Long enough for a proxy that returns memory on a timer to have done so.
pub const SETTLE: Duration = Duration::from_secs(5);
const START: Duration = Duration::from_secs(20);
/// How long any logged event may take to come.
const LOG_TIMEOUT: Duration = Duration::from_mins(10);
const POLL: Duration = Duration::from_millis(5);

pub struct Process {
    pub name: String,
    pub port: u16,
    child: Child,
    log: Arc<Mutex<Vec<Line>>>,
    reader: thread::JoinHandle<()>,
}

#[derive(Clone)]
pub struct Line {
    pub at: Instant,
    pub text: String,
}

impl Process {
    /// Returns once it listens on `port`.
    pub fn start(name: &str, cores: impl Display, port: u16, command: &[String]) -> Result<Self> {
        let (mut process, began) = (Self::spawn(name, cores, command)?, Instant::now());
        process.port = port;
        while TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_err() {
            let has_ended = process.reader.is_finished() && process.child.try_wait()?.is_some();
            if has_ended || began.elapsed() > START {
                return Err(process.blame(format!("did not listen on port {port}")).into());
            }
            thread::sleep(POLL);
        }
        Ok(process)
    }

    pub fn spawn(name: &str, cores: impl Display, command: &[String]) -> Result<Self> {
        let mut child = Command::new("setpriv")
            .args(["--pdeathsig", "KILL", "taskset", "-c", &cores.to_string()])
            .args(command)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .map_err(|error| format!("cannot run setpriv, from util-linux: {error}"))?;
        let stderr = BufReader::new(child.stderr.take().ok_or("stderr is not a pipe")?);
        let log = Arc::<Mutex<Vec<Line>>>::default();
        let lines = log.clone();
        let reader = thread::spawn(move || {
            for line in stderr.split(b'\n').map_while(std::io::Result::ok) {
                let line = Line { at: Instant::now(), text: String::from_utf8_lossy(&line).into() };
                lock(&lines).push(line);
            }
        });
        Ok(Self { name: name.to_owned(), port: 0, child, log, reader })
    }

    /// `fault`, with whose it is and the end of its log.
    pub fn blame(&self, fault: impl Display) -> String {
        let log = lock(&self.log);
        let tail =
            log[log.len().saturating_sub(5)..].iter().map(|line| format!("\n  {}", line.text));
        format!("{}: {fault}{}", self.name, tail.collect::<String>())
    }

    /// The first line that contains `event`.
    pub fn logged(&self, event: &str) -> Option<Line> {
        lock(&self.log).iter().find(|line| line.text.contains(event)).cloned()
    }

    /// Like [`Self::logged`], for a loop that has been waiting for a while and must not do so for ever.
    pub fn has_logged(&self, event: &str, waited: Duration) -> Result<bool> {
        if waited > LOG_TIMEOUT {
            return Err(self.blame(format!("did not log {event:?} in {LOG_TIMEOUT:?}")).into());
        }
        Ok(self.logged(event).is_some())
    }

    pub fn wait_for(&self, event: &str) -> Result<Line> {
        let began = Instant::now();
        while !self.has_logged(event, began.elapsed())? {
            thread::sleep(POLL);
        }
        Ok(self.logged(event).ok_or("the log has shrunk")?)
    }

    /// Makes it hang with its connections open and its memory intact.
    pub fn freeze(&self) -> Result {
        Ok(kill_process(Pid::from_child(&self.child), Signal::STOP)?)
    }

    pub fn thaw(&self) -> Result {
        Ok(kill_process(Pid::from_child(&self.child), Signal::CONT)?)
    }

    /// The time that its threads have spent on a core, from the scheduler, which counts nanoseconds.
    pub fn cpu_time(&self) -> Result<Duration> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id()))?;
        threads.map(|thread| thread_time(&thread?.path())).sum()
    }

    /// In mcring, that is the control thread.
    pub fn main_thread_time(&self) -> Result<Duration> {
        thread_time(format!("/proc/{0}/task/{0}", self.child.id()).as_ref())
    }

    pub fn resident_mib(&self) -> Result<f64> {
        self.mib("VmRSS")
    }

    pub fn peak_mib(&self) -> Result<f64> {
        self.mib("VmHWM")
    }

    fn mib(&self, name: &str) -> Result<f64> {
        let size = host::field(&format!("/proc/{}/status", self.child.id()), name);
        let size = size.map_err(|_| self.blame("has ended"))?;
        Ok(size.trim_end_matches(" kB").parse::<f64>()? / 1024.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // These fail only if it is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn lock(log: &Mutex<Vec<Line>>) -> MutexGuard<'_, Vec<Line>> {
    log.lock().unwrap_or_else(PoisonError::into_inner)
}

fn thread_time(folder: &Path) -> Result<Duration> {
    // A thread may end while this reads.
    let Ok(counts) = fs::read_to_string(folder.join("schedstat")) else {
        return Ok(Duration::ZERO);
    };
    Ok(Duration::from_nanos(counts.split(' ').next().unwrap_or_default().parse()?))
}
