//! A tab in headless Chromium, driven by its DevTools protocol.

use std::{
    io::{BufRead, BufReader, Write},
    os::{fd::OwnedFd, unix::net::UnixStream},
    process::Command,
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{PATIENCE, Process, eventually, tool};

const FLAGS: [&str; 6] = [
    "--remote-debugging-pipe",
    // Containers and root have no sandbox to offer, and the only page is our own.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    pipe: BufReader<UnixStream>,
    session: Option<Value>,
    /// Every message that was not a reply.
    events: Vec<Value>,
    process: Process,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let ((ours, theirs), profile) = (UnixStream::pair().unwrap(), TempDir::new().unwrap());
        ours.set_read_timeout(Some(PATIENCE)).unwrap();
        // Chromium reads commands from descriptor 3 and answers on 4.
        let process = Process::spawn(
            Command::new("sh")
                .args(["-c", r#"exec "$@" 3<&1 4>&1 >/dev/null 2>&1"#, "sh"])
                .arg(tool("chromium-headless-shell").get_program())
                .args(FLAGS)
                .arg(format!("--user-data-dir={}", profile.path().display()))
                .stdout(OwnedFd::from(theirs)),
        );
        let mut browser = Self {
            pipe: BufReader::new(ours),
            session: None,
            events: Vec::new(),
            process,
            _profile: profile,
        };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attach = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", attach)["sessionId"].take());
        for domain in ["Log", "Network", "Runtime"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.call("Page.navigate", json!({ "url": url }));
        browser
    }

    #[track_caller]
    pub fn call(&mut self, method: &str, params: Value) -> Value {
        let mut request = json!({ "id": 1, "method": method, "params": params });
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.pipe.get_mut().write_all(format!("{request}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            self.pipe.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium ended: {:?}", self.process.exit_status());
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == 1 {
                assert_eq!(message["error"], Value::Null, "{method}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    pub fn evaluate(&mut self, expression: &str) -> Value {
        let params = json!({ "expression": expression, "returnByValue": true });
        self.call("Runtime.evaluate", params)["result"]["value"].take()
    }

    /// The text of each element that `selector` finds and a user can see.
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let found = format!("[...document.querySelectorAll({selector:?})]");
        let texts = format!("{found}.filter(e => e.checkVisibility()).map(e => e.textContent)");
        serde_json::from_value(self.evaluate(&texts)).unwrap()
    }

    #[track_caller]
    pub fn wait_for(&mut self, selector: &str, text: &str) {
        eventually(&format!("{selector} shows {text:?}"), || {
            self.texts(selector).iter().any(|shown| shown.contains(text))
        });
    }

    /// The parameters of each event of one kind so far.
    pub fn events(&self, method: &str) -> Vec<&Value> {
        let fitting = self.events.iter().filter(|event| event["method"] == method);
        fitting.map(|event| &event["params"]).collect()
    }
}

/// The program is a script that starts the browser, which a signal to the script would leave running.
impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.pipe.get_mut().write_all(b"{\"id\":1,\"method\":\"Browser.close\"}\0");
        let _ = std::io::copy(&mut self.pipe, &mut std::io::sink());
    }
}
