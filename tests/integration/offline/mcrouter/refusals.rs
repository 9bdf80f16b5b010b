//! Files that cannot be converted are refused at their line, and quickly.

use serde_json::{Map, Value, json};

use super::{Folder, file, import};

#[test]
fn an_unrendered_template_is_refused_at_its_line() {
    for servers in [
        "{{ servers }}",
        "{{- range .Values.hosts }}",
        "{% for host in hosts %}",
        "<%= @servers %>",
        "$SERVERS",
        "\"{{ host }}:11211\"",
        "\"$(HOST):11211\"",
        "\"${HOST}:11211\"",
        "\"$HOST:11211\"",
        "\"<HOST>:11211\"",
        "\"%HOST%:11211\"",
        "\"SERVERS\"",
        "/* your servers */",
    ] {
        import(format!(
            "{{\"pools\": {{\n\"a\": {{\"servers\": [{servers}]}}\n}}, \"route\": \"PoolRoute|a\"}}"
        ))
        .assert_refused(1, "file:2: …template");
    }
}

#[test]
fn a_mistake_is_refused_at_its_line() {
    for (route, message) in [
        (
            r#""AllSynRoute|Pool|a""#,
            "unknown handle \"AllSynRoute\"; did you mean \"AllSyncRoute\"?",
        ),
        (r#"{"type": "Teleport"}"#, "unknown handle \"Teleport\""),
        (r#""PoolRoute|z""#, "unknown pool \"z\""),
        (r#""Pool|a""#, "a list of 2 handles"),
        (r#"{"type": "WarmUpRoute", "cold": "PoolRoute|a"}"#, "no \"warm\""),
        (r#"{"type": "KeyParseRoute"}"#, "no equivalent"),
        (r#"{"type": "PoolRoute", "pool": "a", "hash": "Md5"}"#, "unknown hash function"),
        (
            r#"{"type": "HashRoute", "children": "Pool|a", "hash_func": "WeightedCh3", "weights": [2]}"#,
            "from 0 to 1",
        ),
        (r#"{"type": "PoolRoute", "pool": {"name": "z", "inherit": "z"}}"#, "inherits from itself"),
        (
            r#"{"type": "PoolRoute", "pool": {"name": "z", "servers": ["a:1", "b:1:ascii:ssl"]}}"#,
            "TLS for all",
        ),
        (r#"{"name": "x", "type": "AllSyncRoute", "children": ["x"]}"#, "\"x\" refers to itself"),
        (r#""@shuffle(a)""#, "\"shuffle\" is not defined"),
        (r#""@div(@int(1), @int(0))""#, "divides by zero"),
        (r#""PoolRoute|a", "routes": []"#, "either"),
        (r#""PoolRoute|a" "more": 1"#, "expected a comma"),
        (r#""PoolRoute|a" /* "#, "never ends"),
        (&"[".repeat(9999), "100 levels"),
        (
            &json!({"type": "Pool", "name": "z", "servers": vec!["a:1"; 4097]}).to_string(),
            "at most 4096",
        ),
    ] {
        import(format!("{{\"pools\": {},\n\"route\": {route}}}", file(&Value::Null)["pools"]))
            .assert_refused(1, &format!("file:2: …{message}"));
    }
    import(file(&json!("NullRoute"))).assert_refused(1, "no route reaches a server");
}

#[test]
fn check_suggests_an_import_for_mcrouters_file() {
    let json = file(&json!("PoolRoute|a"));
    for text in [json.to_string(), format!("// Ours\n{json:#}"), format!("/* Ours */ {json:#}")] {
        let ran = Folder::new().with("file", text).run("check -c file");
        ran.assert_refused(1, "mcrouter's JSON, convert it with `mcring import`");
    }
}

/// Forty definitions, each of which `define` makes of the name of the next.
fn chain(define: impl Fn(&str) -> Value, last: Value) -> Value {
    let links = (0..40).map(|number| (format!("n{number}"), define(&format!("n{}", number + 1))));
    links.chain([("n40".into(), last)]).collect::<Map<_, _>>().into()
}

#[test]
fn what_recurses_or_expands_without_bound_is_refused() {
    let constant = |result: Value| json!({"type": "constDef", "result": result});
    let function = |result: Value| json!({"type": "macroDef", "result": result});
    let both = |next: &str| json!({"type": "AllSyncRoute", "children": [next, next]});
    for (member, definitions, route, message) in [
        (
            "macros",
            json!({"a": function(json!("@b")), "b": function(json!(["@a"]))}),
            "@a",
            "uses itself",
        ),
        ("macros", json!({"a": constant(json!("%a%"))}), "%a%", "uses itself"),
        ("macros", json!({"a": {"type": "MacroDef", "result": "%b%"}}), "@a", "a macro's type is"),
        ("macros", json!({}), "@range(@int(0), @int(9223372036854775807))", "expands"),
        (
            "macros",
            chain(
                |next| constant(json!([format!("%{next}%"), format!("%{next}%")])),
                constant(json!(1)),
            ),
            "%n0%",
            "expands",
        ),
        (
            "macros",
            chain(|next| constant(json!(format!("%{next}%%{next}%"))), constant(json!("x"))),
            "%n0%",
            "expand",
        ),
        (
            "macros",
            chain(
                |next| function(json!([format!("@{next}"), format!("@{next}")])),
                function(json!(1)),
            ),
            "@n0",
            "expand",
        ),
        ("named_handles", json!({"a": "b", "b": ["a"]}), "a", "refers to itself"),
        ("named_handles", chain(both, json!("PoolRoute|a")), "n0", "expands"),
        ("named_handles", chain(|next| json!([next, next]), json!("Pool|a")), "n0", "expands"),
    ] {
        let mut file = file(&json!(route));
        file[member] = definitions;
        import(file).assert_refused(1, &format!("file:1: …{message}"));
    }
}
