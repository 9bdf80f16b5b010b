//! `mcring route`, and through it every recorded placement.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    path::Path,
    process::Stdio,
};

use serde::Deserialize;

use super::{Folder, pool, servers};

#[derive(Deserialize)]
struct Vector {
    scheme: String,
    hash: String,
    hash_tag: Option<String>,
    salt: Option<String>,
    points_per_weight: Option<u32>,
    servers: Vec<Server>,
    owners: Vec<usize>,
    #[serde(default)]
    stand_ins: Vec<Vec<usize>>,
}

#[derive(Deserialize)]
struct Server {
    address: String,
    weight: f64,
    name: Option<String>,
}

impl Vector {
    fn toml(&self) -> String {
        let mut toml =
            format!("[pools.main]\nlisten = 'unix:proxy'\nplacement = '{}'\n", self.scheme);
        toml.extend(
            self.scheme.starts_with("twemproxy").then(|| format!("hash = '{}'\n", self.hash)),
        );
        toml.extend(self.hash_tag.iter().map(|tag| format!("hash_tag = '{tag}'\n")));
        toml.extend(self.salt.iter().map(|salt| format!("salt = '{salt}'\n")));
        toml.extend(self.points_per_weight.map(|points| format!("points_per_weight = {points}\n")));
        for Server { address, weight, name } in &self.servers {
            toml += &format!("[[pools.main.servers]]\naddress = '{address}'\nweight = {weight}\n");
            toml.extend(name.iter().map(|name| format!("name = '{name}'\n")));
        }
        toml
    }

    fn line(&self, index: usize, key: &str) -> String {
        let order = [&self.owners[index]]
            .into_iter()
            .chain(self.stand_ins.get(index).into_iter().flatten());
        let labels = order
            .map(|&server| &self.servers[server])
            .map(|server| server.name.as_ref().unwrap_or(&server.address));
        labels.fold(key.to_owned(), |line, label| format!("{line}\t{label}"))
    }
}

fn three_servers() -> Folder {
    Folder::new().with("pool.toml", pool(&servers(1..=3)))
}

#[test]
fn every_recorded_placement_is_reproduced() {
    let vectors = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/vectors");
    let keys = fs::read_to_string(vectors.join("keys.txt")).unwrap();
    let paths = fs::read_dir(vectors).unwrap().map(|entry| entry.unwrap().path());
    let paths: Vec<_> = paths.filter(|path| path.extension() == Some("json".as_ref())).collect();
    assert_eq!(paths.len(), 71);
    for path in paths {
        let vector: Vector = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        let folder = Folder::new().with("pool.toml", vector.toml()).with("stdin", &keys);
        let count = 1 + vector.stand_ins.first().map_or(0, Vec::len);
        let out = folder.run(&format!("route -c pool.toml --count {count}")).success();
        assert_eq!(out.lines().count(), vector.owners.len(), "{path:?}");
        for (index, (line, key)) in out.lines().zip(keys.lines()).enumerate() {
            assert_eq!(line, vector.line(index, key), "{path:?}");
        }
    }
}

#[test]
fn a_count_beyond_the_pool_gives_each_server_once() {
    assert_eq!(
        three_servers().run("route -c pool.toml --count 9 user:42").success(),
        "user:42\tcache-2.example:11211\tcache-1.example:11211\tcache-3.example:11211\n"
    );
}

#[test]
fn one_of_several_pools_must_be_named() {
    let other = "[pools.other]\nlisten = '127.0.0.1:1'\nservers = [{ address = 'a.example', name = 'only' }]
        [pools.found]\nlisten = '127.0.0.1:2'\ndiscovery.srv = '_mc._tcp.cache.example'";
    let folder = Folder::new().with("pool.toml", pool(&servers([1])) + other);
    folder.run("route -c pool.toml k").assert_refused(2, "--pool with one of main, other, found");
    folder.run("route -c pool.toml --pool mian k").assert_refused(2, "no pool \"mian\"");
    folder.run("route -c pool.toml --pool found k").assert_refused(1, "SRV…list them");
    assert_eq!(folder.run("MCRING_CONFIG=pool.toml route --pool other k").success(), "k\tonly\n");
}

#[test]
fn a_line_that_cannot_be_a_key_is_refused_by_its_number() {
    for (line, cause) in [
        ("k".repeat(251), "250 bytes"),
        ("k".repeat(1 << 20), "250 bytes"),
        ("a\tb".into(), "a tab"),
    ] {
        let ran =
            three_servers().with("stdin", format!("\r\n\r\n{line}\r\n")).run("route -c pool.toml");
        ran.assert_refused(1, &format!("stdin:3: …{cause}"));
    }
}

#[test]
fn each_key_is_answered_at_once_and_a_closed_pipe_is_no_error() {
    let folder = three_servers();
    let mut child = folder
        .command("route -c pool.toml")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut keys, mut answer) = (child.stdin.take().unwrap(), String::new());
    keys.write_all(b"user:42\r\n").unwrap();
    BufReader::new(child.stdout.take().unwrap()).read_line(&mut answer).unwrap();
    assert_eq!(answer, "user:42\tcache-2.example:11211\n");
    keys.write_all(b"user:43\n").unwrap();
    drop(keys);
    assert!(child.wait().unwrap().success());
}
