//! What `check` and `route` say of routes, spares and mirrors.

use serde_json::{Value, json};

use super::{Folder, assert_in_order, pool};

/// `settings` are on line 4, and are followed by the pools `one` and `two`.
fn file(settings: &str, of_one: &str) -> Folder {
    let others = format!(
        "[pools.one]\nservers = ['one.example']\n{of_one}\n[pools.two]\nservers = ['two.example']"
    );
    Folder::new().with("p.toml", pool(&format!("servers = ['main.example']\n{settings}\n{others}")))
}

const ROUTES: &str = "routes = [{ prefix = 'a:', pool = 'one' }, { prefix = '/*/*/', pool = ['main', 'two'], strip = true }, \
    { prefix = '/two/', pool = 'two', read_from = 'main', strip = true }]";

#[test]
fn check_refuses_what_could_not_be_served_and_names_the_line() {
    let route = |route: &str| {
        format!("routes = [{{ prefix = 'x', pool = ['one', 'two'] }}, {{ {route} }}]")
    };
    let cases = [
        (
            route("prefix = 'a', pool = 'tow'"),
            "",
            ":4: there is no pool \"tow\"; did you mean \"two\"?",
        ),
        (
            route("prefix = 'a', pool = 'one', read_from = 'far'"),
            "",
            ":4: there is no pool \"far\"",
        ),
        (format!("{ROUTES}\nspare = 'far'"), "", ":5: there is no pool \"far\""),
        (format!("{ROUTES}\nmirror = {{ pool = 'far' }}"), "", ":5: there is no pool \"far\""),
        (route("prefix = 'x', pool = 'one'"), "", ":4: routes: duplicate prefix \"x\""),
        (route("prefix = 'a b', pool = 'one'"), "", ":4: prefix:…no spaces"),
        (route("prefix = 'a', pool = []"), "", ":4: pool: the list is empty"),
        (route("prefix = 'a', pool = ['one', 'one']"), "", ":4: pool: \"one\" is listed twice"),
        (
            route("prefix = 'a', pool = 'one', strip = 'b'"),
            "",
            ":4: strip: expected true, false, or",
        ),
        (route("prefix = 'a', pools = 'one'"), "", ":4: unknown key \"pools\""),
        (
            ROUTES.into(),
            "routes = [{ prefix = 'b', pool = 'main' }]",
            ":7:…circle…main -> one -> main",
        ),
        (ROUTES.into(), "spare = 'main'", ":7:…circle…main -> one -> main"),
        (ROUTES.into(), "mirror = 'one'", ":7:…circle…one -> one"),
        (
            ROUTES.into(),
            "mirror = { pool = 'two', share = 25 }",
            ":7: share: expected a number above 0",
        ),
        (ROUTES.into(), "spare = 'two'\nhealth.on_eject = 'fail'", ":7: spare: with on_eject"),
        (
            ROUTES.into(),
            "auth = { username = 'u' }",
            ":7: auth: it applies only to a pool's own listener",
        ),
        ("spare = 'one'".into(), "", ":8: two: listen is missing"),
    ];
    for (settings, of_one, complaint) in cases {
        file(&settings, of_one)
            .run("check -c p.toml")
            .assert_refused(1, &format!("p.toml{complaint}"));
    }
}

#[test]
fn routes_that_multiply_each_other_are_refused_at_once() {
    let link = |level: usize| {
        let route =
            |prefix| format!("{{ prefix = '{prefix}', pool = 'p{}', strip = true }}", level + 1);
        format!(
            "servers = ['s{level}.example']\nroutes = [{}, {}]\n[pools.p{}]\n",
            route("a"),
            route("b"),
            level + 1
        )
    };
    let text = pool(&((0..100).map(link).collect::<String>() + "servers = ['last.example']"));
    Folder::new()
        .with("p.toml", text)
        .run("check -c p.toml")
        .assert_refused(1, "these routes take over 160 KiB");
}

#[test]
fn check_shows_routes_and_warns_of_a_spare_with_keys_of_its_own() {
    let folder =
        file(&format!("{ROUTES}\nspare = 'one'\nmirror = {{ pool = 'two', share = 0.25 }}"), "");
    let ran = folder.run("check -c p.toml");
    assert_in_order(&ran.err, "pool \"one\": it is a spare and has keys of its own too");
    let parts = "route \"a:\" to one…route \"/two/\" to two, read from main, without \"/two/\"…spare: one…\
        mirror: 25…to two…pool one with no listener";
    assert_in_order(&ran.success(), parts);
}

#[test]
fn route_names_each_pool_and_the_key_as_that_has_it() {
    let folder = file(ROUTES, "");
    let lines = "k\tmain.example\tpool main\n\
        a:k\tone.example\tpool one\n\
        /*/*/k\tmain.example\tpool main as k\ttwo.example\talso pool two as k\n\
        /two/k\ttwo.example\tpool two as k\tmain.example\tread from pool main as k\n";
    assert_eq!(folder.run("route -c p.toml k a:k /*/*/k /two/k").success(), lines);
    assert_eq!(folder.run("route -c p.toml --pool one k").success(), "k\tone.example\n");
    let line: Value =
        serde_json::from_str(&folder.run("route -c p.toml --json /two/k").success()).unwrap();
    let shown = [
        &line["pool"],
        &line["stored_as"],
        &line["copies"][0]["server"],
        &line["read_from"]["pool"],
    ];
    assert_eq!(json!(shown), json!(["two", "k", "two.example", "main"]));
}

#[test]
fn plan_says_which_prefixes_move_and_whether_they_stay_warm() {
    let routes = |a: &str, b: &str| {
        format!("routes = [{{ prefix = 'a:', pool = {a} }}, {{ prefix = 'b:', pool = {b} }}]")
    };
    let new = file(&routes("'two'", "'one'"), "").read("p.toml");
    let folder = file(&routes("['one', 'two']", "'main'"), "").with("new.toml", new);
    let parts = "pool main: …keys that begin with \"a:\" go from pool one to pool two, which has been getting their writes…\
        keys that begin with \"b:\" go from pool main to pool one, and start cold";
    assert_in_order(&folder.run("plan p.toml new.toml").success(), parts);
    let plan: Value =
        serde_json::from_str(&folder.run("plan p.toml new.toml --json").success()).unwrap();
    assert_eq!(
        plan["pools"][0]["rerouted"][1],
        json!({ "prefix": "b:", "from": "main", "to": "one", "warm": false })
    );
}

#[test]
fn route_gives_the_spares_servers_as_the_stand_ins() {
    let ran = file("spare = 'one'\nmirror = 'two'", "").run("route -c p.toml --count 3 k");
    assert_eq!(ran.success(), "k\tmain.example\tone/one.example\n");
}
