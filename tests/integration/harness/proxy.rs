//! The real binary, with its configuration file and its log. A failing test prints the log.

use std::{
    collections::HashMap, fmt::Display, fs, path::PathBuf, process::Command, sync::Mutex, thread,
};

use tempfile::TempDir;

use super::{Client, Pool, Process, Signal, eventually};

const CONFIG: &str = "mcring.toml";
const LOG: &str = "log";

/// The `mcring` command, with none of the settings in the caller's environment.
pub fn mcring() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcring"));
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("MCRING_") || name == "RUST_LOG" {
            command.env_remove(name);
        }
    }
    command
}

pub struct Proxy {
    pub process: Process,
    listen: String,
    folder: TempDir,
    /// How many times each pattern has been waited for.
    awaited: Mutex<HashMap<String, usize>>,
}

impl Proxy {
    /// Serves `pool` from a file, and returns once it accepts clients, and its admin port says so.
    pub fn start(pool: &Pool) -> Self {
        Self::start_with(pool, &[])
    }

    /// The same, with these variables in its environment.
    pub fn start_with(pool: &Pool, variables: &[(&str, &str)]) -> Self {
        Self::start_by(mcring().envs(variables.iter().copied()), pool)
    }

    /// The same, by a command that passes its last arguments on to the binary.
    pub fn start_by(command: &mut Command, pool: &Pool) -> Self {
        let proxy = Self::spawn_by(command, pool, &pool.listen());
        proxy.wait_for("listening");
        // The admin port learns of a pool a moment after that is logged.
        if let Some(admin) = pool.admin() {
            let is_ready = || mcring().args(["ready", "--admin", admin]).output().unwrap().status;
            eventually("the proxy is ready", || is_ready().success());
        }
        proxy
    }

    /// Runs the binary on any file, and waits for nothing. `client` connects to `listen`.
    pub fn spawn(file: impl Display, listen: &str) -> Self {
        Self::spawn_by(&mut mcring(), file, listen)
    }

    fn spawn_by(command: &mut Command, file: impl Display, listen: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join(CONFIG);
        fs::write(&path, file.to_string()).unwrap();
        Self::run_in(folder, command.arg("--config").arg(path), listen)
    }

    /// Runs any command line, and waits for nothing.
    pub fn run(command: &mut Command, listen: &str) -> Self {
        Self::run_in(TempDir::new().unwrap(), command, listen)
    }

    fn run_in(folder: TempDir, command: &mut Command, listen: &str) -> Self {
        let log = fs::File::create(folder.path().join(LOG)).unwrap();
        let process = Process::spawn(command.stderr(log));
        Self { process, listen: listen.into(), folder, awaited: Mutex::default() }
    }

    pub fn address(&self) -> String {
        self.listen.clone()
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(&self.listen)
    }

    pub fn config_path(&self) -> PathBuf {
        self.folder.path().join(CONFIG)
    }

    /// Replaces the file by a rename, as an editor would.
    pub fn save(&self, file: impl Display) {
        let draft = self.folder.path().join("draft");
        fs::write(&draft, file.to_string()).unwrap();
        fs::rename(draft, self.config_path()).unwrap();
    }

    /// Saves the file, sends SIGHUP, and returns once the new settings apply.
    #[track_caller]
    pub fn reload(&self, file: impl Display) {
        let before = self.logged("configuration reloaded");
        self.save(file);
        self.process.signal(Signal::HUP);
        eventually("the file is reloaded", || self.logged("configuration reloaded") > before);
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join(LOG)).unwrap()
    }

    /// The log's lines that match `pattern`: a part of a message, then any fields that the line
    /// must have, as in `server ejected server=a`.
    pub fn lines(&self, pattern: &str) -> Vec<String> {
        let (fields, words): (Vec<_>, Vec<_>) = pattern.split(' ').partition(|w| w.contains('='));
        let message = words.join(" ");
        let matches = |line: &&str| {
            let has = |field: &&str| line.split(' ').any(|word| word.replace('"', "") == *field);
            line.ends_with('\n') && line.contains(&message) && fields.iter().all(has)
        };
        let log = self.log().replace('\n', " \n");
        log.split_inclusive('\n').filter(matches).map(|line| line.trim_end().into()).collect()
    }

    pub fn logged(&self, pattern: &str) -> usize {
        self.lines(pattern).len()
    }

    /// Returns the first matching line, the second on the second call with that pattern, and so on.
    #[track_caller]
    pub fn wait_for(&self, pattern: &str) -> String {
        let wanted = {
            let mut awaited = self.awaited.lock().unwrap();
            *awaited.entry(pattern.into()).and_modify(|count| *count += 1).or_insert(1)
        };
        eventually(&format!("{pattern:?} is logged ({wanted})"), || self.logged(pattern) >= wanted);
        self.lines(pattern).remove(wanted - 1)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(100)..].join("\n");
            eprintln!("mcring's log (exit status {:?}):\n{tail}", self.process.exit_status());
        }
    }
}
