//! `mcring route`: prints the pool of each key, and its servers there: its copies, or its failover order.
//!
//! Keys are bytes, and are printed as they came. Input is answered as it arrives, in constant memory.

mod line;
mod printer;
mod stdin;

use std::{
    ffi::OsString,
    io::{self, BufReader, BufWriter, Read, Write},
    num::NonZero,
    os::unix::ffi::OsStrExt,
    path::PathBuf,
};

use clap::Args;

use self::{
    line::Lines,
    stdin::{MAX_LINE, read_line},
};
use super::{Failure, input::Input, logging::note, options::Zone};
use crate::{
    config::{Config, PoolConfig},
    protocol::MAX_KEY,
};

#[derive(Args)]
#[command(after_help = "\
Examples:
  mcring route --config mcring.toml user:42 user:43
  mcring route --config mcring.toml --pool sessions --count 2 < keys.txt")]
pub(super) struct Route {
    /// The TOML file that defines the pool
    #[arg(short, long, env = "MCRING_CONFIG", value_name = "FILE")]
    config: PathBuf,
    /// The pool to ask, if the file has several listeners
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// How many servers to print for each key: the owner, then its stand-ins. Without it, a pool with replicas prints every copy [default: 1]
    #[arg(long, value_name = "N")]
    count: Option<NonZero<usize>>,
    #[command(flatten)]
    zone: Zone,
    /// Print a line of JSON for each key
    #[arg(long)]
    json: bool,
    /// The keys [default: one a line from stdin]
    #[arg(value_name = "KEY")]
    keys: Vec<OsString>,
}

struct Output<'a, W> {
    lines: Lines<'a>,
    out: W,
}

impl Route {
    pub fn run(self) -> Result<(), Failure> {
        let config = self.zone.apply(Input::read(&self.config)?.config()?);
        let pool = select(&config, self.pool.as_deref())?;
        let out = BufWriter::new(io::stdout().lock());
        let mut output = Output { lines: Lines::new(&config, pool, self.count, self.json), out };
        if self.keys.is_empty() {
            output.print_each_line(BufReader::new(stdin::open().map_err(unreadable)?))?;
        }
        for (index, key) in self.keys.iter().enumerate() {
            check(key.as_bytes())
                .map_err(|cause| Failure::Usage(format!("key {}: {cause}", index + 1)))?;
            output.print(key.as_bytes())?;
        }
        Ok(output.out.flush()?)
    }
}

impl<W: Write> Output<'_, W> {
    fn print(&mut self, key: &[u8]) -> io::Result<()> {
        self.lines.print(&mut self.out, key)
    }

    fn print_each_line(&mut self, mut input: BufReader<impl Read>) -> Result<(), Failure> {
        let (mut line, mut number, mut warned) = (Vec::new(), 0u64, false);
        while read_line(&mut input, &mut line).map_err(unreadable)? {
            number += 1;
            let key = line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&line);
            let key = if line.len() > MAX_LINE { key } else { key.trim_ascii() };
            if !key.is_empty() {
                check(key).map_err(|cause| Failure::Failed(format!("stdin:{number}: {cause}")))?;
                if !warned && str::from_utf8(key).is_err() {
                    warned = true;
                    note(
                        "warning",
                        &format_args!(
                            "stdin:{number}: the key is not UTF-8; its bytes are hashed as they are"
                        ),
                    );
                }
                self.print(key)?;
            }
            // Someone who types keys, or a program that waits for each answer, must get it now.
            if input.buffer().is_empty() {
                self.out.flush()?;
            }
        }
        Ok(())
    }
}

fn select<'a>(config: &'a Config, name: Option<&str>) -> Result<&'a PoolConfig, Failure> {
    let listening: Vec<_> = config.pools.iter().filter(|pool| pool.listen.is_some()).collect();
    let pool = match (name, &listening[..]) {
        (None, &[only]) => Some(only),
        (name, _) => config.pools.iter().find(|pool| Some(pool.name.as_str()) == name),
    };
    let pool = pool.ok_or_else(|| {
        let names: Vec<&str> = config.pools.iter().map(|pool| pool.name.as_str()).collect();
        let problem = name.map_or("the file has several pools".into(), |name| {
            format!("there is no pool {name:?}")
        });
        Failure::Usage(format!("{problem}; give --pool with one of {}", names.join(", ")))
    })?;
    match &pool.discovery {
        None => Ok(pool),
        Some(_) if !pool.routes.is_empty() => Ok(pool),
        Some(discovery) => Err(Failure::Failed(format!(
            "the servers of pool {:?} are {discovery}, and route looks nothing up; \
             list them in a copy of the file, named as `mcring status` shows them",
            pool.name
        ))),
    }
}

fn check(key: &[u8]) -> Result<(), String> {
    match key.len() {
        1..=MAX_KEY if !key.iter().any(|byte| b"\t\r\n\0".contains(byte)) => Ok(()),
        1..=MAX_KEY => {
            Err("the key holds a tab, a line break or a NUL; give one key a line and nothing else"
                .into())
        }
        _ => Err(format!("a key is 1 to {MAX_KEY} bytes long, and memcached refuses any other")),
    }
}

fn unreadable(error: io::Error) -> Failure {
    Failure::Failed(format!("cannot read keys from stdin: {error}"))
}
