//! Promises 2 and 3 against a server that lies, truncates, dribbles and resets.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
    thread,
    time::Duration,
};

use crate::harness::{Client, Listener, Memcached, Pool, Proxy, Request, Scripted, keys};

/// The proxy over a scripted server `a`, which is never ejected, and a real server `b`.
struct Scene {
    proxy: Proxy,
    ka: String,
    kb: String,
    _servers: (Scripted, Memcached),
}

impl Scene {
    fn start(script: impl Fn(&Request) + Send + Sync + 'static) -> Self {
        let (a, b) = (Scripted::start(script), Memcached::start());
        let pool = Pool::new([a.address(), b.address()]).set("health.eject_after", 1000);
        let (proxy, ka, kb) = (Proxy::start(&pool), pool.key_of("a"), pool.key_of("b"));
        proxy.client().set(&kb, "true");
        Self { proxy, ka, kb, _servers: (a, b) }
    }

    /// A server that answers every request with `reply`, in which KEY stands for the request's key.
    fn answering(reply: &'static str, then: fn(&Request)) -> Self {
        Self::start(move |request| {
            request.reply(reply.replace("KEY", request.words.get(1).unwrap_or(&"")));
            then(request);
        })
    }

    /// Checks that `ka` reads as a miss, between two intact values from the real server.
    #[track_caller]
    fn assert_misses(&self, why: &str) {
        let Self { ka, kb, .. } = self;
        let hit = format!("VALUE {kb} 0 4\r\ntrue\r\n");
        let replies = self.proxy.client().exchange(&format!("get {kb} {ka} {kb}\r\nget {kb}\r\n"));
        assert_eq!(replies, format!("{hit}{hit}END\r\n{hit}END\r\n"), "{why:?}");
    }

    #[track_caller]
    fn assert_still_serves(&self, client: &mut Client) {
        assert_eq!(client.get(&self.kb).unwrap(), "true");
    }
}

#[test]
fn lie_in_answer_to_a_get_reads_as_a_miss() {
    for lie in [
        "VALUE another 0 3\r\nlie\r\nEND\r\n",
        "VALUE KEY 0 2\r\nlonger than promised\r\nEND\r\n",
        "VALUE KEY 0 -3\r\nlie\r\nEND\r\n",
        "VALUE KEY 0 99999999999999999999\r\nlie\r\nEND\r\n",
        "VALUE KEY\r\nEND\r\n",
        "STORED\r\n",
        "VA 3\r\nlie\r\n",
        "HTTP/1.1 400 Bad Request\r\n\r\n",
        "\0\0\0\0\r\n",
    ] {
        Scene::answering(lie, |_| ()).assert_misses(lie);
    }
}

#[test]
fn lie_in_answer_to_a_meta_get_reads_as_a_miss() {
    for lie in
        ["VA 3 kanother\r\nlie\r\n", "VALUE KEY 0 3\r\nlie\r\nEND\r\n", "VA 1 kKEY\r\nlie\r\n"]
    {
        let scene = Scene::answering(lie, |_| ());
        let mut client = scene.proxy.client();
        assert_eq!(client.ask(&format!("mg {} v O7", scene.ka)), "EN O7", "{lie:?}");
        scene.assert_still_serves(&mut client);
    }
}

#[test]
fn lie_in_answer_to_a_write_is_an_error() {
    for lie in ["END\r\n", "DELETED\r\n", "42\r\n", "VALUE KEY 0 3\r\nlie\r\nEND\r\n"] {
        let scene = Scene::answering(lie, |_| ());
        let mut client = scene.proxy.client();
        client.assert_fails(&format!("set {} 0 0 1\r\nx", scene.ka));
        scene.assert_still_serves(&mut client);
    }
}

#[test]
fn no_part_of_a_truncated_value_reaches_the_client() {
    for start in
        ["", "VAL", "VALUE KEY 0 10\r\n", "VALUE KEY 0 10\r\nhalf", "VALUE KEY 0 4\r\nhalf\r"]
    {
        Scene::answering(start, |request| request.close()).assert_misses(start);
        Scene::answering(start, |request| request.reset()).assert_misses(start);
    }
}

#[test]
fn no_part_of_a_large_truncated_value_reaches_the_client() {
    let scene = Scene::start(|request| {
        request.reply(format!("VALUE {} 0 900000\r\n{}", request.words[1], "x".repeat(800_000)));
        request.close();
    });
    scene.assert_misses("a large value");
}

#[test]
fn endless_reply_line_is_given_up_on() {
    let scene = Scene::start(|request| request.reply("x".repeat(4 << 20)));
    scene.assert_misses("an endless line");
}

#[test]
fn dribbled_reply_arrives_whole() {
    let scene = Scene::start(|request| {
        for byte in format!("VALUE {} 5 9\r\nEND\r\nslow\r\nEND\r\n", request.words[1]).bytes() {
            request.reply([byte]);
            thread::sleep(Duration::from_millis(2));
        }
    });
    let items = scene.proxy.client().retrieve(&format!("get {} {}", scene.ka, scene.kb));
    let values: Vec<_> = items.iter().map(|item| (item.flags, item.value.as_str())).collect();
    assert_eq!(values, [(5, "END\r\nslow"), (0, "true")]);
}

#[test]
fn surplus_reply_is_not_given_to_a_request_for_another_key() {
    let scene = Scene::start(|request| {
        let value = |key| format!("VALUE {key} 0 {}\r\n{key}\r\n", str::len(key));
        let values: String = request.words[1..].iter().copied().map(value).collect();
        request.reply(format!("{values}END\r\n").repeat(2));
    });
    let mut client = scene.proxy.client();
    let unset = keys(40).into_iter().filter(|key| *key != scene.kb);
    let values: Vec<_> = unset.filter_map(|key| Some((client.get(&key)?, key))).collect();
    assert!(!values.is_empty() && values.iter().all(|(value, key)| value == key), "{values:?}");
}

#[test]
fn write_that_may_have_arrived_is_never_sent_again() {
    let arrivals = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&arrivals);
    let scene = Scene::start(move |request| {
        count.fetch_add(usize::from(request.words[0] == "incr"), Ordering::SeqCst);
        request.reset();
    });
    scene.proxy.client().assert_fails(&format!("incr {} 1", scene.ka));
    scene.assert_misses("after the reset");
    assert_eq!(arrivals.load(Ordering::SeqCst), 1);
}

#[test]
fn servers_own_error_reaches_the_client_that_caused_it() {
    let error = "SERVER_ERROR out of memory storing object";
    let scene = Scene::answering("SERVER_ERROR out of memory storing object\r\n", |_| ());
    let mut client = scene.proxy.client();
    assert_eq!(client.try_set(&scene.ka, "x"), error);
    scene.assert_still_serves(&mut client);
}

#[test]
fn value_that_is_refused_early_is_still_sent_whole_however_long_the_server_pauses() {
    const SIZE: usize = 16 << 20;
    fn serve(mut stream: &TcpStream, values: &mpsc::Sender<Vec<u8>>) -> io::Result<()> {
        let (mut reader, mut line) = (BufReader::new(stream), String::new());
        while reader.read_line(&mut line)? > 0 && !line.starts_with("set") {
            stream.write_all(if line == "version\r\n" {
                b"VERSION 1.6.18\r\n"
            } else {
                b"END\r\n"
            })?;
            line.clear();
        }
        stream.write_all(b"SERVER_ERROR object too large for cache\r\n")?;
        // Long enough for the connection to count as idle.
        thread::sleep(Duration::from_secs(1));
        let mut value = vec![0; SIZE];
        reader.read_exact(&mut value)?;
        values.send(value).map_err(io::Error::other)
    }
    let (sender, values) = mpsc::channel();
    let server = Listener::start(move |stream| {
        let sender = sender.clone();
        thread::spawn(move || serve(&stream, &sender));
    });
    let pool = Pool::new([server.address()]).set("max_value_size", "17MiB").quick_health();
    let (proxy, value) = (Proxy::start(&pool), "x".repeat(SIZE));
    assert!(proxy.client().try_set("k", &value).starts_with("SERVER_ERROR object too large"));
    assert!(values.recv_timeout(Duration::from_secs(30)).unwrap() == value.as_bytes());
}

#[test]
fn start_of_a_reply_to_nothing_ends_the_connection() {
    let scene = Scene::answering("END\r\nVALUE KEY 0 4\r\n", |_| {});
    let mut client = scene.proxy.client();
    // Its reply would otherwise be read as the rest of that value.
    (0..2).for_each(|_| assert_eq!(client.get(&scene.ka), None));
    assert_eq!(client.stat("get_misses"), 2);
    assert_eq!(scene.proxy.logged("requests failed"), 0);
}
