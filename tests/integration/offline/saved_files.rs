//! Input as editors and other systems save it gives the same result as a clean file.

use super::{Folder, pool, servers};

const TOML: &str = "# café\n[pools.main]\nlisten = '127.0.0.1:11211'\nservers = [\n  'a.example',\n  'b.example',\n]\n";
const YAML: &str =
    "# café\nmain:\n  listen: 127.0.0.1:22121\n  servers:\n   - a.example:11211:1 first\n";

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| character as u8).collect()
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    vec![
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', "  \n\n").into(),
        text.trim_end().into(),
    ]
}

#[test]
fn files_read_alike_however_they_were_saved() {
    for (command, text) in [("check -c file", TOML), ("import file", YAML)] {
        let run = |bytes: &[u8]| Folder::new().with("file", bytes).run(command).success();
        let clean = run(text.as_bytes());
        for bytes in encodings(text).into_iter().chain([latin1(text)]) {
            assert_eq!(run(&bytes), clean, "{}", bytes.escape_ascii());
        }
    }
}

#[test]
fn keys_route_alike_however_they_were_saved() {
    let keys = "user:42\ncafé:日本\nuser:43\n";
    let route = |bytes: &[u8]| {
        Folder::new()
            .with("file", pool(&servers(1..=3)))
            .with("stdin", bytes)
            .run("route -c file")
            .success()
    };
    let clean = route(keys.as_bytes());
    assert_eq!(clean.lines().count(), 3);
    for bytes in encodings(keys) {
        assert_eq!(route(&bytes), clean, "{}", bytes.escape_ascii());
    }
}

#[test]
fn a_name_in_a_legacy_code_page_is_refused_since_a_guess_could_move_keys() {
    let toml = TOML.replace("'b.example'", "{ address = 'b.example', name = 'café' }");
    let folder = Folder::new()
        .with("toml", latin1(&toml))
        .with("yaml", latin1(&YAML.replace("first", "café")));
    folder.run("check -c toml").assert_refused(1, "toml:6: name: …save the file as UTF-8");
    folder.run("import yaml").assert_refused(1, "yaml:5: …save the file as UTF-8");
}
