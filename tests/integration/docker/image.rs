//! The image by itself, configured by the environment alone.

use std::fs;

use tempfile::TempDir;

use super::{
    Container, docker,
    stack::{Stack, image},
};
use crate::harness::{keys, output_of, tool};

/// Starts the proxy in front of two servers, with as few rights as Docker can give.
fn serve(stack: &Stack, options: &str) -> Container {
    stack.compose("up --detach cache-1 cache-2");
    let rights = "--read-only --cap-drop ALL --security-opt no-new-privileges";
    let settings = "--env MCRING_SERVERS=cache-1,cache-2=3 --publish 127.0.0.1::11211";
    stack.run(&format!("{rights} {settings} {options} {}", image()))
}

#[test]
#[ignore = "needs Docker: make test-docker"]
fn image_is_small_and_holds_one_static_program() {
    let (stack, folder) = (Stack::new(), TempDir::new().unwrap());
    let size: u64 =
        docker(&format!("image inspect --format {{{{.Size}}}} {}", image())).parse().unwrap();
    assert!(size < 20_000_000, "{size} bytes");

    let archive = folder.path().join("image.tar");
    serve(&stack, "").docker(&format!("export --output {}", archive.display()));
    output_of(tool("tar").arg("-xf").arg(&archive).args(["usr", "etc/ssl"]).current_dir(&folder));
    let programs: Vec<_> = fs::read_dir(folder.path().join("usr/bin")).unwrap().flatten().collect();
    let [program] = &programs[..] else { panic!("{programs:?}") };
    let headers = output_of(tool("readelf").arg("--program-headers").arg(program.path()));
    assert!(headers.contains("LOAD") && !headers.contains("INTERP"), "{headers}");
    let roots = fs::read_to_string(folder.path().join("etc/ssl/certs/ca-certificates.crt"));
    assert!(roots.unwrap().contains("BEGIN CERTIFICATE"));
}

#[test]
#[ignore = "needs Docker: make test-docker"]
fn environment_alone_gives_a_healthy_proxy_that_stops_cleanly() {
    let stack = Stack::new();
    let container = serve(&stack, "");
    container.wait_until_healthy();
    assert_eq!(container.inspect("{{.Config.User}}"), "65532:65532");
    // A static program has to resolve names without the C library's plug-ins.
    output_of(&mut container.mcring(&["ready", "--admin", "localhost"]));

    let (keys, mut client) = (keys(400), container.client());
    client.set_all(&keys, "x");
    let [light, heavy] =
        ["cache-1", "cache-2"].map(|name| stack.service(name).client().count(&keys, "x"));
    assert!(light > 0 && heavy > light && light + heavy == 400, "{light} and {heavy} keys");

    container.docker("stop");
    container.assert_exits_zero();
}

#[test]
#[ignore = "needs Docker: make test-docker"]
fn cpu_quota_limits_the_workers() {
    let stack = Stack::new();
    let cpus: usize = docker("info --format {{.NCPU}}").parse().unwrap();
    assert!(cpus > 1, "a quota cannot be told from a host with one CPU");
    let quotas = [("", cpus.min(4)), ("--cpus 2", 2), ("--cpus 1", 1), ("--cpus 0.5", 1)];
    for (quota, workers) in quotas {
        serve(&stack, quota).proxy().wait_for(&format!("starting threads={workers}"));
    }
}
