//! Runs the example in docs/scaling.md as it is written, apart from its ports.

use std::fs;

use crate::harness::{Memcached, Port, Proxy, keys, mcring, output_of};

/// The contents of each of the page's code blocks in `language`.
fn blocks<'a>(page: &'a str, language: &str) -> impl Iterator<Item = &'a str> {
    page.split("```").filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

#[test]
fn example_adds_a_server_and_keeps_every_hit() {
    let (servers, port) = (Memcached::several(4), Port::claim());
    let addresses = [port.address()].into_iter().chain(servers.iter().map(Memcached::address));
    let page = (11211..).zip(addresses).fold(
        include_str!("../../docs/scaling.md").to_owned(),
        |page, (written, address)| {
            page.replace(&format!("\"127.0.0.1:{written}\""), &format!("'{address}'"))
        },
    );
    // A loaded machine must not turn a hit into a time-out.
    let [before, after] =
        [0, 1].map(|n| format!("{}timeout = '20s'", blocks(&page, "toml").nth(n).unwrap()));

    let proxy = Proxy::spawn(before, &port.address());
    proxy.wait_for("listening");
    let (mut client, keys) = (proxy.client(), keys(1000));
    client.set_all(&keys, "warm");

    let (file, bigger) = (proxy.config_path(), proxy.config_path().with_file_name("bigger.toml"));
    fs::write(&bigger, after).unwrap();
    let plan = output_of(mcring().arg("plan").args([&file, &bigger]));
    let session =
        format!("$ mcring plan mcring.toml bigger.toml\n{plan}$ mv bigger.toml mcring.toml\n");
    assert_eq!(blocks(&page, "console").next().unwrap(), session);

    fs::rename(bigger, file).unwrap();
    for event in blocks(&page, "text").next().unwrap().lines() {
        proxy.wait_for(event);
        assert_eq!(client.count(&keys, "warm"), 1000, "after {event}");
    }
    assert!(servers[3].client().count(&keys, "warm") > 200);
}
