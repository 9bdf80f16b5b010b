//! The subcommands that contact no server: `check`, `route`, `plan`, `import` and `completions`.

mod check;
mod habits;
mod import;
mod mcrouter;
mod pasted_files;
mod plan;
mod positional;
mod replicas;
mod route;
mod routes;
mod saved_files;
mod usage;

use std::{fs, process::Command};

use tempfile::TempDir;

use crate::harness::mcring;

/// A folder to run commands in, so that messages name files by short paths.
struct Folder(TempDir);

#[derive(Debug, PartialEq)]
struct Ran {
    code: Option<i32>,
    out: String,
    err: String,
}

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap()).with("stdin", "")
    }

    /// Adds a file. The one called `stdin` is the commands' standard input.
    fn with(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        fs::write(self.0.path().join(name), contents).unwrap();
        self
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// `arguments` are separated by spaces, and may begin with variables as in a shell.
    fn command(&self, arguments: &str) -> Command {
        let mut command = mcring();
        let mut words = arguments.split_whitespace().peekable();
        while let Some((name, value)) = words.peek().and_then(|word| word.split_once('=')) {
            command.env(name, value);
            words.next();
        }
        let stdin = fs::File::open(self.0.path().join("stdin")).unwrap();
        command.args(words).current_dir(self.0.path()).stdin(stdin);
        command
    }

    fn run(&self, arguments: &str) -> Ran {
        let output = self.command(arguments).output().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into());
        Ran { code: output.status.code(), out, err }
    }
}

impl Ran {
    /// The output of a command that succeeded.
    #[track_caller]
    fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.out
    }

    /// Asserts the exit code, that nothing went to stdout, and that stderr has each `…`-separated part in order.
    #[track_caller]
    fn assert_refused(&self, code: i32, parts: &str) {
        assert_eq!((self.code, self.out.as_str()), (Some(code), ""), "{self:?}");
        assert_in_order(&self.err, parts);
    }
}

#[track_caller]
fn assert_in_order(text: &str, parts: &str) {
    let rest = parts.split('…').try_fold(text, |rest, part| Some(rest.split_once(part)?.1));
    assert!(rest.is_some(), "expected {parts:?} in:\n{text}");
}

/// A file whose `settings` begin on line 3.
fn pool(settings: &str) -> String {
    format!("[pools.main]\nlisten = '127.0.0.1:11211'\n{settings}\n")
}

/// A `servers` line with `cache-1.example:11211` and so on.
fn servers(numbers: impl IntoIterator<Item = usize>) -> String {
    let addresses: Vec<_> =
        numbers.into_iter().map(|number| format!("cache-{number}.example:11211")).collect();
    format!("servers = {addresses:?}\n")
}
