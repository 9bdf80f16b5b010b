//! What `make dist` ships, installed on a clean Debian. The program in it is the image's, so that
//! nothing is compiled twice.

use std::{
    fs,
    process::{Command, Output},
    sync::OnceLock,
};

use super::{
    ADDRESS, Container,
    stack::{Stack, from_make, image},
};
use crate::harness::{Client, eventually, keys, output_of, tool};

const FILE: &str = "/etc/mcring/mcring.toml";
const INSTALL: &str = "dpkg --install /dist/mcring_*.deb";
/// Installs a later version, whose example file differs too.
const UPGRADE: &str = "
    rm -rf /tmp/next; dpkg-deb --raw-extract /dist/mcring_*.deb /tmp/next
    sed -i 's/^Version: .*/&+next/' /tmp/next/DEBIAN/control
    echo '# A new comment.' >>/tmp/next/etc/mcring/mcring.toml
    dpkg-deb -Znone --build /tmp/next /tmp/next.deb
    dpkg --force-confold --install /tmp/next.deb";
const LEFTOVERS: &str = "find /etc /usr /run /var/lib -name '*mcring*' -not -path '/run/systemd/*'";

#[test]
#[ignore = "needs Docker: make test-docker"]
fn debian_package_proxies_and_keeps_its_file_until_purged_without_systemd() {
    let host = Host::without_systemd();
    assert!(host.sh(INSTALL).contains("systemctl enable --now mcring"));
    assert_eq!(host.sh("dpkg --verify mcring"), "");
    host.assert_has_manual_and_extras("/usr");
    host.sh(
        "test -s /usr/share/doc/mcring/copyright -a -s /usr/share/zsh/vendor-completions/_mcring",
    );
    assert!(host.sh("zcat /usr/share/man/man1/mcring.1.gz").contains(".TH MCRING 1"));

    let edited = host.list_the_servers();
    host.sh(&format!("mcring --config {FILE} >/tmp/log 2>&1 &"));
    host.assert_proxies();

    for step in [UPGRADE, "dpkg --remove mcring"] {
        host.sh(step);
        assert_eq!(host.sh(&format!("cat {FILE}")), edited);
    }
    assert!(!host.succeeds("command -v mcring"));
    host.sh("dpkg --purge mcring");
    assert_eq!(host.sh(LEFTOVERS), "");
}

#[test]
#[ignore = "needs Docker: make test-docker"]
fn debian_package_runs_under_systemd_and_is_restarted_only_on_a_valid_file() {
    let host = Host::with_systemd();
    host.sh(INSTALL);
    assert_eq!(host.service("ActiveState"), "inactive");
    host.list_the_servers();
    host.sh("systemctl enable --now mcring");
    host.assert_proxies();
    let first = host.service("MainPID");
    assert_ne!(host.sh(&format!("stat --format %u /proc/{first}")), "0");

    // The unit's sandbox must not hide what the proxy reports about itself.
    assert!(host.sh("mcring status").contains(&host.sh("uname -n")));
    let scrape = r"exec 3<>/dev/tcp/127.0.0.1/9211
                   printf 'GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n' >&3; cat <&3";
    assert!(host.sh(scrape).contains("\nprocess_open_fds "));

    host.sh("systemctl reload mcring");
    eventually("it has reloaded", || host.sh("journalctl -u mcring").contains("reloaded"));
    host.sh(&format!("echo 'wieght = 2' >>{FILE}"));
    assert!(host.sh(UPGRADE).contains("NOT restarted"));
    assert_eq!(host.service("MainPID"), first);

    host.sh(&format!("sed -i /wieght/d {FILE}"));
    host.sh(UPGRADE);
    host.assert_proxies();
    assert_ne!(host.service("MainPID"), first);

    host.sh("dpkg --remove mcring");
    assert_eq!(host.service("ActiveState"), "inactive");
    host.sh("dpkg --install /tmp/next.deb");
    host.assert_proxies();

    host.sh("systemctl stop mcring");
    host.sh(UPGRADE);
    assert_eq!(host.service("ActiveState"), "inactive");
    host.sh("dpkg --purge mcring");
    assert_eq!(host.sh(LEFTOVERS), "");
}

#[test]
#[ignore = "needs Docker: make test-docker"]
fn archive_unpacks_into_usr_local_and_runs_under_systemd() {
    let host = Host::with_systemd();
    host.sh("cd /dist; sha256sum --check --strict SHA256SUMS; grep -q tar.gz SHA256SUMS");
    host.sh(
        "tar -xf /dist/mcring-*-linux.tar.gz -C /usr/local --strip-components 1 --no-overwrite-dir",
    );
    host.assert_has_manual_and_extras("/usr/local");

    host.sh(&format!("install -D -m 644 /usr/local/share/mcring/systemd/mcring.toml {FILE}"));
    host.list_the_servers();
    host.sh("systemctl daemon-reload; systemctl enable --now mcring");
    host.assert_proxies();
}

/// The folder that `scripts/dist` has filled.
fn dist(stack: &Stack) -> &'static str {
    static MADE: OnceLock<()> = OnceLock::new();
    const FOLDER: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/dist");
    MADE.get_or_init(|| {
        fs::remove_dir_all(FOLDER).ok();
        let program = format!("{FOLDER}.mcring");
        let container = stack.run(&format!("{} --version", image()));
        output_of(tool("docker").args([
            "cp",
            &format!("{}:/usr/bin/mcring", container.0),
            &program,
        ]));
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/dist"));
        output_of(script.args([FOLDER, &program]).env("DEB_COMPRESSION", "none"));
    });
    FOLDER
}

/// A Debian that finds one server through DNS, and another in `/etc/hosts` alone.
struct Host {
    container: Container,
    stack: Stack,
}

impl Host {
    fn without_systemd() -> Self {
        Self::start("", "sleep infinity")
    }

    fn with_systemd() -> Self {
        // systemd needs these to build the unit's sandbox, and to write to the container's own cgroup.
        let rights = "--cap-add SYS_ADMIN --cap-add SYS_PTRACE --security-opt apparmor=unconfined
                      --cgroupns private";
        let boot = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/integration/docker/boot.sh");
        let options = format!("{rights} --tmpfs /run --volume {boot}:/boot.sh:ro");
        let host = Self::start(&options, "sh /boot.sh");
        eventually("systemd has booted", || host.succeeds("systemctl is-active multi-user.target"));
        host
    }

    fn start(options: &str, command: &str) -> Self {
        let stack = Stack::new();
        stack.compose("up --detach cache-1 cache-2");
        let hosts = format!("--add-host in-hosts:{}", stack.service("cache-2").inspect(ADDRESS));
        let shared = format!("--volume {}:/dist:ro --publish 127.0.0.1::11211", dist(&stack));
        let image = from_make("DEBIAN_IMAGE");
        Self {
            container: stack.run(&format!("{options} {hosts} {shared} {image} {command}")),
            stack,
        }
    }

    /// Edits the example file as its reader would, and returns the result.
    fn list_the_servers(&self) -> String {
        let edits = "s/cache-1.example/cache-1/; s/cache-2.example/in-hosts/; /cache-3/d
                     s/127.0.0.1:11211/0.0.0.0:11211/; /^fleet/a timeout = \"20s\"";
        self.sh(&format!("sed -i '{edits}' {FILE}; cat {FILE}"))
    }

    #[track_caller]
    fn assert_proxies(&self) {
        eventually("the proxy is ready", || self.succeeds("mcring ready"));
        let (keys, value) = (keys(100), fastrand::u64(..).to_string());
        let mut client = self.container.client();
        client.set_all(&keys, &value);
        assert_eq!(client.count(&keys, &value), keys.len());
        let servers = ["cache-1", "cache-2"].map(|name| self.stack.service(name).client());
        let held = servers.map(|mut server: Client| server.count(&keys, &value));
        assert!(!held.contains(&0), "{held:?}");
    }

    #[track_caller]
    fn assert_has_manual_and_extras(&self, prefix: &str) {
        self.sh(&format!(
            "cd {prefix}/share
             ls fish/vendor_completions.d/mcring.fish zsh/*/_mcring man/man1/mcring.1*
             ls mcring/prometheus/alerts.yml mcring/grafana/mcring.json mcring/helm/mcring/Chart.yaml
             cd doc/mcring
             ls README.md docs/install.md config/reference.toml deploy/prometheus/alerts.yml
             grep -q '^  tokio .*: MIT' THIRD-PARTY"
        ));
        let completed = self.sh(&format!(
            "source {prefix}/share/bash-completion/completions/mcring
             COMP_WORDS=(mcring pl) COMP_CWORD=1; _mcring mcring pl mcring; echo $COMPREPLY"
        ));
        assert_eq!(completed, "plan");
    }

    #[track_caller]
    fn service(&self, property: &str) -> String {
        self.sh(&format!("systemctl show --value --property {property} mcring"))
    }

    /// Runs a script that must succeed, and returns all that it prints.
    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let output = self.run(script);
        let printed =
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success(), "{script}\n{printed}");
        printed.trim().into()
    }

    fn succeeds(&self, script: &str) -> bool {
        self.run(script).status.success()
    }

    fn run(&self, script: &str) -> Output {
        tool("docker").args(["exec", &self.container.0, "bash", "-ec", script]).output().unwrap()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.run("cat /tmp/log || journalctl --unit mcring").stdout;
            eprintln!("the host's log:\n{}", String::from_utf8_lossy(&log));
        }
    }
}
