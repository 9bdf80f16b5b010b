//! A scratch copy of the release's files, with the certificates that they name, to run commands in.

use std::{fs, path::Path, process::Command};

use tempfile::TempDir;

use super::record::FORMAT;
use crate::harness::{Authority, mcring, output_of};

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        for part in ["examples", "inputs"] {
            let copy = folder.path().join(part);
            fs::create_dir(&copy).unwrap();
            for file in fs::read_dir(Path::new(FORMAT).join(part)).unwrap().map(Result::unwrap) {
                fs::copy(file.path(), copy.join(file.file_name())).unwrap();
            }
        }
        let authority = Authority::new();
        let identity = authority.issue("proxy.example");
        let pem = [&identity.cert, &identity.key, &authority.path()];
        for (file, name) in pem.iter().zip(["proxy.pem", "proxy.key", "cache-ca.pem"]) {
            fs::copy(file, folder.path().join("examples").join(name)).unwrap();
        }
        folder
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path().join(name), text).unwrap();
    }

    /// `line` holds any variables and then the arguments, separated by spaces.
    pub fn command(&self, line: &str) -> Command {
        let words: Vec<_> = line.split_whitespace().collect();
        let variables: Vec<_> = words.iter().map_while(|word| word.split_once('=')).collect();
        let mut command = mcring();
        // The one variable that an example names.
        command.env_remove("CACHE_PASSWORD");
        command.current_dir(self.path()).args(&words[variables.len()..]).envs(variables);
        command
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn output(&self, line: &str) -> String {
        output_of(&mut self.command(line))
    }
}
