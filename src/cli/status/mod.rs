//! `mcring status`: asks a running proxy for one of its reports, once or every second.

mod clients;
mod figures;
mod overview;
mod slow;

use std::{
    io::{self, IsTerminal, Write},
    thread,
    time::Duration,
};

use clap::Args;
use serde::de::DeserializeOwned;

use super::{
    Failure,
    admin::{Admin, Target},
    logging::note,
};

const REFRESH: Duration = Duration::from_secs(1);

#[derive(Args)]
#[command(after_help = "Examples:
  mcring status --watch
  mcring status --clients
  mcring status --slow
  mcring status --admin 127.0.0.1:9211 --json")]
pub(super) struct Status {
    #[command(flatten)]
    target: Target,
    /// Show the busiest clients, by address
    #[arg(long)]
    clients: bool,
    /// Show the latest slow and failed requests
    #[arg(long, conflicts_with = "clients")]
    slow: bool,
    /// Refresh every second, until interrupted
    #[arg(long)]
    watch: bool,
    /// Print one line of JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self) -> Result<(), Failure> {
        let (admin, mut out) = (self.target.find()?, io::stdout().lock());
        let mut frame = self.frame(&admin)?;
        if !self.watch {
            return Ok(out.write_all(frame.as_bytes())?);
        }
        let redraws = out.is_terminal() && !self.json;
        loop {
            match redraws {
                true => redraw(&mut out, &frame)?,
                false => out.write_all(frame.as_bytes())?,
            }
            thread::sleep(REFRESH);
            // A proxy that has answered once may only be restarting.
            frame = match self.frame(&admin) {
                Ok(frame) if redraws || self.json => frame,
                Ok(frame) => format!("\n{frame}"),
                Err(failure) if redraws => format!("{failure}\n"),
                Err(failure) => {
                    note("warning", &failure);
                    String::new()
                }
            };
        }
    }

    fn frame(&self, admin: &Admin) -> Result<String, Failure> {
        match self {
            Self { clients: true, .. } => self.report(admin, "/clients.json", clients::describe),
            Self { slow: true, .. } => self.report(admin, "/slow.json", slow::describe),
            _ => self.report(admin, "/status.json", overview::describe),
        }
    }

    fn report<T: DeserializeOwned>(
        &self,
        admin: &Admin,
        path: &str,
        describe: fn(&mut Vec<u8>, &T) -> io::Result<()>,
    ) -> Result<String, Failure> {
        let (fetched, mut text) = (admin.fetch(path)?, Vec::new());
        if self.json {
            return Ok(fetched.json());
        }
        describe(&mut text, &fetched.report)?;
        Ok(String::from_utf8_lossy(&text).into_owned())
    }
}

/// Writes over the last frame, which does not flicker as clearing would, and never scrolls its top away.
fn redraw(out: &mut io::StdoutLock<'_>, frame: &str) -> io::Result<()> {
    let size =
        rustix::termios::tcgetwinsize(&*out).ok().filter(|size| size.ws_row > 1 && size.ws_col > 1);
    let (rows, columns) =
        size.map_or((usize::MAX, usize::MAX), |size| (size.ws_row.into(), size.ws_col.into()));
    let mut screen = String::from("\x1b[H");
    for line in frame.lines().take(rows - 1) {
        screen.extend(line.chars().take(columns - 1).chain("\x1b[K\n".chars()));
    }
    match frame.lines().skip(rows - 1).count() {
        0 => write!(out, "{screen}\x1b[J")?,
        more => write!(out, "{screen}({more} more lines)\x1b[J")?,
    }
    out.flush()
}
