//! The status page, in a real browser.

use serde_json::{Value, json};

use super::{
    Admin, ODD_KEY, ODD_KEY_SHOWN, ODD_NAME, browser::Browser, fleet::Pair, replicas::zoned_cluster,
};
use crate::harness::{Cluster, Proxy, eventually, under_load};

const STATES: &str = ".servers .badge";

impl Admin {
    fn browse(&self) -> Browser {
        let mut browser = Browser::open(&format!("http://{}/", self.address()));
        browser.wait_for("#state", "ready");
        browser
    }

    /// No script failed, the policy blocked nothing, and nothing was asked of another host.
    #[track_caller]
    fn assert_clean(&self, browser: &Browser) {
        for method in ["Runtime.exceptionThrown", "Log.entryAdded"] {
            assert_eq!(browser.events(method), [&Value::Null; 0]);
        }
        let (requests, own) =
            (browser.events("Network.requestWillBeSent"), format!("http://{}/", self.address()));
        assert!(requests.len() > 1);
        for url in requests.iter().map(|request| request["request"]["url"].as_str().unwrap()) {
            assert!(url.starts_with(&own) || url.starts_with("data:"), "{url}");
        }
    }
}

#[test]
#[ignore = "needs Chromium: make test-admin"]
fn the_page_follows_traffic_an_outage_and_an_edit() {
    let admin = Admin::claim();
    let mut cluster =
        Cluster::relayed(4, |pool| admin.open_in(pool).without("d").set("handover", "1h"));
    let mut browser = admin.browse();
    assert_eq!(browser.texts(STATES), ["up"; 3]);
    assert_eq!(browser.texts(".handover, .hot-keys, .alarm"), [""; 0]);
    let drawn =
        "[...document.querySelectorAll('svg path')].filter(p => p.getTotalLength() > 100).length";
    assert_eq!(browser.evaluate(drawn), 6, "a share and a part of the ring for each server");

    let (key, mut client) = (cluster.pool.key_of("a"), cluster.client());
    client.set(&key, "value");
    under_load([|| drop(client.get(&key))], || {
        browser.wait_for(".servers tbody tr:first-child", "100.0%")
    });

    cluster.eject("b");
    browser.wait_for("#events td", "b ejected");
    browser.wait_for("svg text", "2 of 3");
    assert_eq!(browser.texts(STATES), ["up", "ejected", "up"]);
    cluster.readmit("b");
    cluster.add("d");
    browser.wait_for(".handover", "The sweep starts in 59m");
    browser.wait_for("#events td", "configuration reloaded");
    assert_eq!(browser.texts(STATES), ["up"; 4]);
    admin.assert_clean(&browser);
}

#[test]
#[ignore = "needs Chromium: make test-admin"]
fn the_page_follows_the_fleet_through_an_outage_and_an_edit_that_leaves_it_behind() {
    let pair = Pair::start(|pool| pool);
    let (cluster, mut browser) = (&pair.cluster, pair.admins[1].browse());
    assert_eq!(browser.texts(".fleet > *"), ["Fleet shop", "2 proxies."]);

    cluster.eject("b");
    cluster.client().set_all(&cluster.pool.keys_of("b", 5), "value");
    eventually("the hints are shown", || browser.texts(".hints") == ["0", "5", "0"]);
    cluster.readmit("b");
    eventually("they have gone", || browser.texts(".hints") == ["0"; 3]);

    pair.give_the_first_server_d();
    browser.wait_for(".fleet", "An edit is waiting for 1 proxy.");
    let edited = cluster.pool.clone().server("d", &cluster.address_of("d"), 1);
    cluster.proxy.reload(edited.set("fleet_wait", "1s"));
    browser.wait_for(".alarm", "This proxy was left behind");
    browser.wait_for(".fleet", "An edit has left 1 proxy behind.");
    pair.give_the_other_server_d();
    eventually("the alarm has gone", || browser.texts(".alarm").is_empty());
    pair.admins[1].assert_clean(&browser);
}

#[test]
#[ignore = "needs Chromium: make test-admin"]
fn keys_and_names_stay_text_even_on_a_phone() {
    let (admin, cluster) = Admin::odd_cluster();
    let (mut browser, mut client) = (admin.browse(), cluster.client());
    let phone = json!({ "width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": false });
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    cluster.proxy.save(format!("'<img src=x>' = 1\n{}", cluster.pool));
    browser.wait_for("#banner", "<img src=x>");
    browser.wait_for(".servers td", ODD_NAME);
    under_load([|| drop(client.exchange(&format!("get {ODD_KEY}\r\n").repeat(100)))], || {
        browser.wait_for(".hot-keys td", ODD_KEY_SHOWN);
    });
    assert_eq!(browser.evaluate("document.querySelectorAll('img, script').length"), 1);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true);
    admin.assert_clean(&browser);
}

#[test]
#[ignore = "needs Chromium: make test-admin"]
fn the_page_says_when_the_proxy_is_gone_and_picks_up_again() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool);
    let mut browser = admin.browse();
    cluster.proxy.process.kill();
    browser.wait_for("#silence", "does not answer");
    let ringless = cluster.pool.twin().second("second").set("placement", "pymemcache");
    let _proxy = Proxy::spawn(format!("{}{ringless}", cluster.pool), &cluster.pool.listen());
    browser.wait_for("#pools h2", "second");
    eventually("the alarm has gone", || browser.texts(".alarm").is_empty());
    assert_eq!(browser.texts(STATES).len(), 6);
}

#[test]
#[ignore = "needs Chromium: make test-admin"]
fn the_page_shows_zones_as_text_and_says_when_a_restart_is_safe() {
    let (admin, mut cluster) = zoned_cluster(ODD_NAME);
    let mut browser = admin.browse();
    browser.wait_for(".about", "this proxy is in zone east");
    browser.wait_for(".copies", "It is safe to restart one server");
    assert_eq!(browser.texts(".zone"), ["zone east", "zone east", &format!("zone {ODD_NAME}")]);
    assert_eq!(browser.evaluate("document.querySelectorAll('img').length"), 0);

    // A real refill of so few keys is over between two refreshes.
    let mut status = admin.json();
    status["pools"][0]["servers"][0]["refill"] =
        json!({ "percent": 42, "keys": 1234, "waiting": false });
    let shown =
        browser.evaluate(&format!("show({status}), document.querySelector('.copies').textContent"));
    assert_eq!(
        shown,
        "2 copies of each keyDo not restart a server yet: a is refilling.Refill of a: 42%, 1,234 keys copied."
    );
    cluster.server_mut("c").kill();
    browser.wait_for(".copies", "c is ejected");
    admin.assert_clean(&browser);
}

#[test]
#[ignore = "needs Chromium: make test-admin"]
fn the_banner_is_green_then_amber_then_red_and_each_ejection_says_why() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool);
    let mut browser = admin.browse();
    let mut assert_banner = |words: &str, colour: &str| {
        browser.wait_for("#banner", words);
        assert_eq!(browser.evaluate("getComputedStyle(banner).backgroundColor"), colour, "{words}");
    };
    assert_banner("all 3 servers are up", "rgb(224, 243, 232)");
    cluster.proxy.reload(cluster.pool.clone().set_process("threads", 3));
    assert_banner("A saved change awaits a restart: threads.", "rgb(255, 217, 120)");
    cluster.server_mut("b").kill();
    assert_banner("1 of 3 servers is ejected: b.", "rgb(255, 217, 120)");
    ["a", "c"].iter().for_each(|name| cluster.server_mut(name).kill());
    assert_banner("No server is up", "rgb(179, 38, 30)");
    assert_eq!(browser.texts(".address"), ["a", "b", "c"].map(|name| cluster.address_of(name)));
    assert!(
        browser.texts(".cause").iter().all(|it| it.contains(" UTC: "))
            && browser.texts(".cause").len() == 3
    );
    let status = admin.json();
    browser.wait_for("#host", status["host"].as_str().unwrap());
    browser.wait_for("#about", status["settings_hash"].as_str().unwrap());
    admin.assert_clean(&browser);
}

#[test]
#[ignore = "needs Chromium: make test-admin"]
fn of_a_hundred_servers_the_one_that_is_out_comes_first_even_on_a_phone() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    let (mut browser, mut status) = (admin.browse(), admin.json());
    let pool = &mut status["pools"][0];
    let server = |number| {
        let mut server = pool["servers"][0].clone();
        server["name"] =
            format!("memcached-{number}.memcached.shop.svc.cluster.example:11211").into();
        server
    };
    pool["servers"] = (0..100).map(server).collect();
    pool["servers"][77]["state"] = "ejected".into();
    let phone = json!({ "width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": false });
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    // The page keeps the figures that it has when its proxy has gone.
    drop(cluster);
    browser.wait_for("#silence", "does not answer");
    browser.evaluate(&format!("show({status})"));
    let names = ".servers tbody td:first-child";
    assert!(
        browser.texts(names)[0].starts_with("memcached-77.") && browser.texts(names).len() == 12
    );
    browser.evaluate("document.querySelector('.more input').click()");
    assert_eq!(browser.texts(names).len(), 100);
    let fits = "[document.documentElement, document.querySelector('.servers .scroll')].every(e => e.scrollWidth <= e.clientWidth)";
    assert_eq!(browser.evaluate(fits), true);
}

#[test]
fn the_page_is_one_file_that_may_load_nothing_else() {
    let (admin, _cluster) = Admin::cluster(|pool| pool);
    let reply = admin.exchange("GET / HTTP/1.1\r\n\r\n");
    assert!(reply.contains("content-security-policy: default-src 'none';"));
    assert!(reply.contains("content-type: text/html") && !reply.contains(" src="));
}
