//! Comments, macros and imports.

use std::{fs, os::unix::fs::symlink};

use rustix::fs::{CWD, FileType, Mode, mknodat};
use serde_json::{Value, json};
use toml::Table;

use super::{Converted, Folder, convert, file, import, sharded};

#[test]
fn comments_and_trailing_commas_are_allowed_and_a_repeated_member_is_named() {
    let text = r#"/* {{ not a template }} */ {
        "route": "PoolRoute|//b", // "a",
        "pools": {"a": {"servers": ["a1.example:1", /* "/* */ "a2.example:1",],},},
        "route": "PoolRoute|a",
    } // the end"#;
    convert(text).assert(sharded("a", Table::new()), "file:2: \"route\" is dropped");
}

#[test]
fn macros_give_what_mcrouters_do() {
    let constant = |result: Value| json!({"type": "constDef", "result": result});
    let countdown = json!({"type": "if", "condition": "@less(%n%, @int(1))", "is_true": "go", "is_false": "@down(@sub(%n%, @int(1)))"});
    let macros = json!([
        {"list": constant(json!(["c", "a", "b"])), "map": constant(json!({"y": "2", "x": "1"}))},
        {"pair": {"type": "macroDef", "params": ["a", {"name": "b", "default": "z"}], "result": "%a%+%b%"}},
        {"down": {"type": "macroDef", "params": ["n"], "result": countdown}},
    ]);
    let joined = |list: Value| json!({"type": "merge", "params": list});
    let cases = [
        (json!(r"@pair(@pair(a\, b), @select(%list%, @int(-1)))"), "a, b+z+b"),
        (json!({"type": "pair", "a": "%v%", "vars": {"v": "%w%", "w": r"5\%"}}), "5%+z"),
        (json!("@down(@size(%list%))"), "go"),
        (json!("@str(@mod(@add(@mul(@int(4), @int(5)), @int(3)), @div(@int(21), @int(3))))"), "2"),
        (json!("@merge(@slice(@sort(%list%), @int(1), @int(7)))"), "bc"),
        (json!("@merge(@sort(@keys(@set(%map%, w, 0))))"), "wxy"),
        (json!("@select(%map%, z, @merge(@split(a.b, .)))"), "ab"),
        (json!("@if(@and(@contains(%list%, a), @not(@defined(other))), yes, @fail(no))"), "yes"),
        (
            joined(
                json!({"type": "foreach", "from": "@range(@int(1), @int(3))", "use": ["@str(%item%)"]}),
            ),
            "123",
        ),
        (
            joined(
                json!({"type": "foreach", "from": "%list%", "where": "@less(%item%, c)", "top": 1}),
            ),
            "a",
        ),
        (
            joined(
                json!({"type": "transform", "dictionary": "%list%", "itemName": "i", "itemTransform": "%i%%i%"}),
            ),
            "ccaabb",
        ),
        (
            json!({"type": "process", "dictionary": "%list%", "initialValue": "", "transform": "%item%%value%"}),
            "bac",
        ),
    ];
    for (salt, expected) in cases {
        let mut file = file(&json!({"type": "PoolRoute", "pool": "a", "hash": {"salt": salt}}));
        file["macros"] = macros.clone();
        let toml = import(file).success();
        assert!(toml.contains(&format!("salt = {expected:?}")), "{salt}: {toml}");
    }
}

#[test]
fn imports_are_relative_to_the_main_file_and_may_be_links_within_its_folder() {
    let folder = Folder::new();
    let path = |name| folder.0.path().join(name);
    fs::create_dir_all(path("etc/data")).unwrap();
    symlink("data/pools.json", path("etc/pools.json")).unwrap();
    let main = r#"{"macros": {"all": {"type": "constDef", "result": "@import(pools.json)"}},
                   "pools": "%all%", "route": "@import(absent.json, PoolRoute|a)"}"#;
    let folder = folder
        .with("etc/main.json", main)
        .with(
            "etc/data/pools.json",
            "{\"a\": {\n\"odd\": 1, \"servers\": \"@import(data/a.json)\"}}",
        )
        .with("etc/data/a.json", r#"["a1.example:1", "a2.example:1"] // ours"#);
    Converted::new(folder, "etc/main.json")
        .assert(sharded("a", Table::new()), "etc/pools.json:2: \"odd\"…its default is used");
}

#[test]
fn an_import_cannot_leave_the_folder_or_wait_on_what_is_no_file() {
    let mut folder = Folder::new().with("secret.json", "\"hunter2\"");
    let root = folder.0.path().to_owned();
    fs::create_dir(root.join("etc")).unwrap();
    symlink("../secret.json", root.join("etc/link.json")).unwrap();
    symlink("..", root.join("etc/up")).unwrap();
    mknodat(CWD, root.join("etc/pipe"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    for (name, cause) in [
        ("../secret.json", "outside"),
        ("../absent.json", "outside"),
        (root.join("secret.json").to_str().unwrap(), "outside"),
        ("link.json", "outside"),
        ("up/secret.json", "outside"),
        ("/dev/zero", "outside"),
        ("pipe", "not a regular file"),
        (".", "not a regular file"),
        ("main.json", "uses itself"),
    ] {
        folder = folder
            .with("etc/main.json", format!("{{\n\"route\": \"@import({name}, NullRoute)\"}}"));
        let ran = folder.run("import etc/main.json");
        ran.assert_refused(1, &format!("etc/main.json:…{cause}"));
        assert!(!ran.err.contains("hunter2"));
    }
}
