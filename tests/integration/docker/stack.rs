//! A Compose project of its own for each test, which is removed when the test ends.

use std::{
    env,
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    process::Command,
    sync::Once,
};

use tempfile::TempDir;

use super::{Container, docker};
use crate::harness::{output_of, tool};

const PROJECT_LABEL: &str = "com.docker.compose.project";
const CONFIG: &str = include_str!("../../../deploy/compose/config/mcring.toml");

/// The name that the override gives to the proxy's image.
pub fn image() -> String {
    format!("mcring-test:{}", from_make("TEST_ID"))
}

#[track_caller]
pub fn from_make(variable: &str) -> String {
    env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set; run `make test-docker`"))
}

/// The option that lets `make test-docker` clear up after a test that was interrupted.
fn make_label() -> String {
    format!("--label mcring-test={}", from_make("TEST_ID"))
}

pub struct Stack {
    project: String,
    config: TempDir,
}

impl Stack {
    /// Builds the image if no other test has, and starts nothing.
    pub fn new() -> Self {
        static BUILD: Once = Once::new();
        let project = format!("mcring-test-{:08x}", fastrand::u32(..));
        let stack = Self { project, config: TempDir::new().unwrap() };
        fs::set_permissions(&stack.config, Permissions::from_mode(0o755)).unwrap();
        // A busy machine must not look like a failed server.
        stack.save(&format!("{CONFIG}timeout = \"2s\"\n"));
        BUILD.call_once(|| stack.compose("build"));
        stack
    }

    #[track_caller]
    pub fn compose(&self, arguments: &str) {
        output_of(self.command().args(arguments.split_whitespace()));
    }

    #[track_caller]
    pub fn service(&self, name: &str) -> Container {
        let service = format!("--filter label=com.docker.compose.service={name}");
        Container(docker(&format!("ps --all --quiet {} {service}", self.members())))
    }

    /// Starts a container that is no service on the project's network, as `docker run` would.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> Container {
        self.run_on(&self.network(), arguments)
    }

    /// Starts another proxy on the same file, with a network of its own on which it finds `servers`. Returns that
    /// network's name too.
    #[track_caller]
    pub fn second_sidecar(&self, servers: &[&str]) -> (Container, String) {
        // A container's published ports go through the network whose name sorts first, so this one leaves them alone.
        let network = format!("{}_second", self.project);
        let labels = format!("--label {PROJECT_LABEL}={} {}", self.project, make_label());
        docker(&format!("network create {labels} {network}"));
        for server in servers {
            self.service(server).docker(&format!("network connect --alias {server} {network}"));
        }
        let file = format!("--volume {}:/etc/mcring:ro", self.config.path().display());
        let settings = "--env MCRING_CONFIG=/etc/mcring/mcring.toml --publish 127.0.0.1::11211";
        (self.run_on(&network, &format!("{file} {settings} {}", image())), network)
    }

    #[track_caller]
    fn run_on(&self, network: &str, arguments: &str) -> Container {
        let place = format!("--network {network} --dns 127.0.0.1");
        let labels = format!("--label {} {}", self.project, make_label());
        Container(docker(&format!("run --detach {labels} {place} {arguments}")))
    }

    pub fn network(&self) -> String {
        format!("{}_default", self.project)
    }

    /// Replaces text in the proxy's file, and saves it by rename.
    #[track_caller]
    pub fn edit(&self, old: &str, new: &str) {
        let text = fs::read_to_string(self.config.path().join("mcring.toml")).unwrap();
        assert!(text.contains(old), "{text}");
        self.save(&text.replace(old, new));
    }

    fn save(&self, text: &str) {
        let [draft, file] = ["draft", "mcring.toml"].map(|name| self.config.path().join(name));
        fs::write(&draft, text).unwrap();
        fs::set_permissions(&draft, Permissions::from_mode(0o644)).unwrap();
        fs::rename(draft, file).unwrap();
    }

    fn members(&self) -> String {
        format!("--filter label={PROJECT_LABEL}={}", self.project)
    }

    fn command(&self) -> Command {
        let mut command = tool("docker");
        if tool("docker").args(["compose", "version"]).output().unwrap().status.success() {
            command.arg("compose");
        } else {
            command = tool("docker-compose");
        }
        command
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .args(["--project-name", &self.project, "--file", "docker-compose.yml"])
            .args(["--file", "tests/integration/docker/compose.override.yml"])
            .envs([("PROXY_PORT", "0"), ("ADMIN_PORT", "0")])
            .env("CONFIG_FOLDER", self.config.path());
        command
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        for filter in [self.members(), format!("--filter label={}", self.project)] {
            let containers = docker(&format!("ps --all --quiet {filter}"));
            if !containers.is_empty() {
                docker(&format!("rm --force {containers}"));
            }
        }
        // Docker refuses a `network prune` while another test's is running.
        let networks = docker(&format!("network ls --quiet {}", self.members()));
        if !networks.is_empty() {
            docker(&format!("network rm {networks}"));
        }
    }
}
