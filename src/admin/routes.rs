//! What each path answers.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::{
    Method, Response, StatusCode,
    header::{self, HeaderValue},
};
use tokio::{sync::Mutex, task::spawn_blocking};

use super::{Board, board::State, metrics, page, survey};

type Reply = Response<Full<Bytes>>;

const TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";
const JSON: &str = "application/json";

pub(super) struct Routes {
    board: Board,
    /// Held while a report is written. Requests wait here, where one that is abandoned leaves no work behind.
    desk: Arc<Mutex<()>>,
}

impl Routes {
    pub fn new(board: Board) -> Self {
        Self { board, desk: Arc::default() }
    }

    pub async fn answer(&self, method: &Method, path: &str) -> Reply {
        if ![Method::GET, Method::HEAD].contains(method) {
            let mut reply = text(StatusCode::METHOD_NOT_ALLOWED, "the admin port is read-only");
            reply.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return reply;
        }
        match path {
            "/healthz" => verdict(self.board.state().liveness(Instant::now()), "ok"),
            "/readyz" => verdict(self.board.state().readiness(Instant::now()), "ready"),
            "/metrics" => self.report(METRICS, |state| Some(metrics::render(state))).await,
            "/status.json" => {
                self.report(JSON, |state| serde_json::to_string(&survey::status(state)).ok()).await
            }
            "/" => status_page(),
            _ => text(StatusCode::NOT_FOUND, "try /, /status.json, /metrics, /healthz or /readyz"),
        }
    }

    /// A large pool takes a while to describe, so that is done on another thread than the probes'.
    async fn report(
        &self,
        content_type: &'static str,
        write: fn(&State) -> Option<String>,
    ) -> Reply {
        let turn = self.desk.clone().lock_owned().await;
        let state = self.board.state().clone();
        let writing = spawn_blocking(move || {
            let _turn = turn;
            write(&state)
        });
        match writing.await {
            Ok(Some(body)) => reply(StatusCode::OK, content_type, body.into()),
            _ => text(StatusCode::INTERNAL_SERVER_ERROR, "the report could not be written"),
        }
    }
}

fn status_page() -> Reply {
    let mut reply = reply(StatusCode::OK, HTML, page::HTML.into());
    let policy = HeaderValue::try_from(page::policy());
    reply.headers_mut().extend(policy.map(|policy| (header::CONTENT_SECURITY_POLICY, policy)));
    reply
}

fn verdict(verdict: Result<(), &str>, well: &str) -> Reply {
    match verdict {
        Ok(()) => text(StatusCode::OK, well),
        Err(cause) => text(StatusCode::SERVICE_UNAVAILABLE, cause),
    }
}

fn text(status: StatusCode, line: &str) -> Reply {
    reply(status, TEXT, format!("{line}\n").into())
}

fn reply(status: StatusCode, content_type: &'static str, body: Bytes) -> Reply {
    let mut reply = Response::new(Full::new(body));
    *reply.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    reply
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}
