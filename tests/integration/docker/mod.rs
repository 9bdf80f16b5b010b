//! The image, `docker-compose.yml` and the packages, on a real Docker engine. `make test-docker` runs
//! these, after choosing the base images.

mod compose;
mod image;
mod packages;
mod sidecars;
mod stack;

use std::process::Command;

use crate::harness::{Client, Proxy, eventually, output_of, tool};

/// Runs `docker` with the words of `arguments`, and returns what it prints.
#[track_caller]
fn docker(arguments: &str) -> String {
    output_of(tool("docker").args(arguments.split_whitespace())).trim().into()
}

const ADDRESS: &str = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}";

/// A container's id.
struct Container(String);

impl Container {
    /// Runs a `docker` command whose last argument is this container.
    #[track_caller]
    fn docker(&self, command: &str) -> String {
        docker(&format!("{command} {}", self.0))
    }

    #[track_caller]
    fn inspect(&self, template: &str) -> String {
        output_of(tool("docker").args(["inspect", "--format", template, &self.0])).trim().into()
    }

    /// Where the host reaches one of its ports.
    #[track_caller]
    fn published(&self, port: u16) -> String {
        docker(&format!("port {} {port}", self.0))
    }

    #[track_caller]
    fn client(&self) -> Client {
        Client::connect(&self.published(11211))
    }

    /// The proxy that runs in it, with the container's log as its own.
    fn proxy(&self) -> Proxy {
        Proxy::run(tool("docker").args(["logs", "--follow", &self.0]), &self.published(11211))
    }

    fn mcring(&self, arguments: &[&str]) -> Command {
        let mut command = tool("docker");
        command.args(["exec", &self.0, "mcring"]).args(arguments);
        command
    }

    #[track_caller]
    fn wait_until_healthy(&self) {
        eventually("it is healthy", || self.inspect("{{.State.Health.Status}}") == "healthy");
    }

    #[track_caller]
    fn assert_exits_zero(&self) {
        eventually("it has exited", || self.inspect("{{.State.Status}}") == "exited");
        assert_eq!(self.inspect("{{.State.ExitCode}}"), "0");
    }
}
