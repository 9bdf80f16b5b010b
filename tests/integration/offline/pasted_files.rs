//! A file pasted from a web page or a chat gives the clean file's result, or the cause and its line.

use super::{Folder, Ran};

const TOML: (&str, &str) = (
    "check -c file",
    "[pools.main]\nlisten = '127.0.0.1:11211'\nservers = [\n  { address = 'a.example', name = 'first' },\n  \"b.example\",\n]\n",
);
const YAML: (&str, &str) = (
    "import file",
    "main:\n  listen: 127.0.0.1:22121\n  hash_tag: \"{}\"\n  servers:\n   - a.example:11211:1 first\n   - b.example:11211:1\n",
);

const JSON: (&str, &str) = (
    "import file",
    "{\n  \"pools\": {\"A\": {\"servers\": [\"a.example:11211\"]}},\n  \"route\": \"PoolRoute|A\"\n}\n",
);

fn run(command: &str, text: &str) -> Ran {
    Folder::new().with("file", text).run(command)
}

fn indented(text: &str, space: &str) -> String {
    let indent = |line: &str| {
        let rest = line.trim_start();
        format!("{}{rest}\n", space.repeat(line.len() - rest.len()))
    };
    text.lines().map(indent).collect()
}

#[test]
fn code_fence_and_unusual_indentation_give_the_clean_result() {
    for (command, text) in [TOML, YAML] {
        let clean = run(command, text);
        assert_eq!(clean.code, Some(0));
        let spaces = ["\u{A0}", "\u{2003}", "\u{202F}", "\u{3000}", "\u{200B} "];
        let fenced = [
            format!("```\n{text}```"),
            format!("\n# Our settings\n```yaml\n{text}```\n\n"),
            format!("~~~~ toml\n{text}~~~~\n"),
            format!("\u{200B}```yml\u{A0}\n{}```\n", indented(text, "\u{A0}")),
            format!("```\n{text}```").lines().map(|line| format!("    {line}\r\n")).collect(),
        ];
        for pasted in spaces.map(|space| indented(text, space)).into_iter().chain(fenced) {
            assert_eq!(run(command, &pasted), clean, "{pasted:?}");
        }
    }
}

#[test]
fn fenced_json_gives_the_same_settings_and_keeps_its_line_numbers() {
    let (command, text) = JSON;
    let pasted = run(command, &format!("```json\n{}```\n", indented(text, "\u{A0}")));
    assert_eq!(pasted, run(command, &format!("\n{text}")));
    pasted.success();
}

#[test]
fn fence_that_may_not_hold_all_the_settings_is_refused() {
    for (command, text) in [TOML, YAML] {
        for (pasted, message) in [
            (format!("Try this:\n```\n{text}```\n"), "file:1: …outside the Markdown code fence"),
            (format!("```\n{text}```\nGood luck!"), "file:9: …outside the Markdown code fence"),
            (format!("{text}```\n{text}```\n"), "file:1: …outside the Markdown code fence…line 7"),
            (format!("```\n{text}"), "file:1: …Markdown code fence"),
            (format!("{text}```"), "file:7: …Markdown code fence"),
            (format!("```{}```", text.trim_end()), "file:1: …Markdown code fence"),
            (format!("```\n{text}```\n```\n{text}```"), "file:1: …Markdown code fence"),
        ] {
            run(command, &pasted).assert_refused(1, message);
        }
    }
}

#[test]
fn stray_character_is_named_with_its_line() {
    for ((command, text), clean, pasted, message) in [
        (YAML, "listen: ", "listen:\u{A0}", "file:2: column 10 …non-breaking…U+00A0"),
        (YAML, "- b", "-\u{2009}b", "file:6: …U+2009"),
        (YAML, "- b", "– b", "file:6: …dash"),
        (YAML, "\"{}\"", "“{}”", "file:3: …curly quotes"),
        (YAML, "servers", "ser\u{AD}vers", "file:4: …invisible…U+00AD"),
        (YAML, "b.example", "b.example\u{200B}", "file:6: …invisible…U+200B"),
        (JSON, "\"route\"", "“route”", "file:3: …curly quotes"),
        (TOML, "\"b.example\"", "„b.example“", "file:5: …curly quotes"),
        (TOML, "b.example", "\u{2060}b.example", "file:5: …invisible…U+2060"),
        (TOML, "servers =", "servers\u{FEFF} =", "file:3: …invisible…U+FEFF"),
    ] {
        // The comment has the same characters, and does no harm.
        let ran = run(command, &format!("{}# {pasted}\n", text.replace(clean, pasted)));
        ran.assert_refused(1, message);
        assert_eq!(ran.err.lines().count(), 1);
    }
}

#[test]
fn another_mistake_in_a_pasted_file_keeps_its_message_and_its_line() {
    for (command, text) in [TOML, YAML] {
        let text = indented(&text.replace("listen", "lisen"), "\u{A0}");
        let ran = run(command, &format!("```\n# “ours”\u{A0}\n{text}```\n"));
        ran.assert_refused(1, "file:4: unknown key \"lisen\"");
    }
}

#[test]
fn name_keeps_its_unusual_characters_since_it_places_keys_and_draws_a_warning() {
    for ((command, text), name) in [(TOML, "fi\u{A0}rst"), (YAML, "fi\u{200B}rst")] {
        let text = text.replace("first", name);
        let plain = run(command, &text);
        assert!(plain.out.contains(name) && plain.err.contains("U+"), "{plain:?}");
        assert_eq!(run(command, &format!("```\n{}```", indented(&text, "\u{A0}"))), plain);
    }
    let text = TOML.1.replace("first", "fi\u{A0}rst").replace("\"b.example\"", "“b.example”");
    run(TOML.0, &text).assert_refused(1, "file:5: …curly quotes");
}
