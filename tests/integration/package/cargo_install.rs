//! What `cargo install` gives, away from the checkout. `make test-package` runs these.

use std::{fs, path::Path, process::Command};

use tempfile::TempDir;

use crate::harness::{Client, Memcached, Pool, Port, Proxy, keys, output_of, tool};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
const CRATE: &str = concat!("mcring-", env!("CARGO_PKG_VERSION"));
/// Shared, so that the dependencies are built once.
const BUILD: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/install");

fn cargo(folder: impl AsRef<Path>, command: &str) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(folder).args([command, "--locked", "--target-dir", BUILD]);
    cargo
}

/// Installs into a new folder, and then deletes `sources`, so that nothing in them can be needed.
fn install(from: &[&str], sources: TempDir) -> TempDir {
    let root = TempDir::new().unwrap();
    output_of(cargo(&sources, "install").arg("--debug").args(from).arg("--root").arg(root.path()));
    root
}

fn assert_works(root: &Path) {
    let mcring = || {
        let mut command = Command::new(root.join("bin/mcring"));
        command.current_dir(root).env_clear();
        command
    };
    let (servers, admin) = (Memcached::several(2), Port::claim());
    let pool = Pool::new(servers.iter().map(Memcached::address));
    let pool = pool.set_process("admin.listen", admin.address());
    fs::write(root.join("mcring.toml"), pool.to_string()).unwrap();
    let proxy = Proxy::run(mcring().args(["--config", "mcring.toml"]), &pool.listen());
    proxy.wait_for("listening pool=main");

    let (keys, mut client) = (keys(100), proxy.client());
    client.set_all(&keys, "x");
    assert_eq!(client.count(&keys, "x"), 100);
    assert!(servers.iter().all(|server| server.client().count(&keys, "x") > 0));

    let mut browser = Client::connect(&admin.address());
    assert_eq!(browser.ask("GET / HTTP/1.1\r\nHost: localhost\r\n"), "HTTP/1.1 200 OK");
    assert!(output_of(mcring().arg("--help")).contains("Examples:"));

    let script = "source <(bin/mcring completions bash); COMP_WORDS=(mcring pl) COMP_CWORD=1
                  _mcring mcring pl mcring; echo $COMPREPLY";
    assert_eq!(output_of(tool("bash").args(["-c", script]).current_dir(root)), "plan\n");
}

#[test]
#[ignore = "makes a build of its own: make test-package"]
fn install_from_a_git_url_needs_no_package_name() {
    let url = format!("file://{CHECKOUT}");
    assert_works(install(&["--git", &url], TempDir::new().unwrap()).path());
}

#[test]
#[ignore = "makes a build of its own: make test-package"]
fn install_from_the_packaged_crate_proxies() {
    // Installing it is the verification.
    output_of(cargo(CHECKOUT, "package").args(["--no-verify", "--allow-dirty"]));
    let (archive, sources) = (format!("{BUILD}/package/{CRATE}.crate"), TempDir::new().unwrap());
    output_of(tool("tar").args(["-xzf", &archive]).current_dir(&sources));
    assert_works(install(&["--path", CRATE], sources).path());
}
