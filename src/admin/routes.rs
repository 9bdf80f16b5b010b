//! What each path answers.

use std::time::Instant;

use bytes::Bytes;
use http_body_util::Full;
use hyper::{
    Method, Response, StatusCode,
    header::{self, HeaderValue},
};

use super::Board;

type Reply = Response<Full<Bytes>>;

const TEXT: &str = "text/plain; charset=utf-8";

pub(super) struct Routes {
    board: Board,
}

impl Routes {
    pub fn new(board: Board) -> Self {
        Self { board }
    }

    pub async fn answer(&self, method: &Method, path: &str) -> Reply {
        if ![Method::GET, Method::HEAD].contains(method) {
            let mut reply = text(StatusCode::METHOD_NOT_ALLOWED, "the admin port is read-only");
            reply.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return reply;
        }
        match path {
            "/healthz" => verdict(self.board.notices().liveness(Instant::now()), "ok"),
            "/readyz" => verdict(self.board.notices().readiness(Instant::now()), "ready"),
            _ => text(StatusCode::NOT_FOUND, "try /, /status.json, /metrics, /healthz or /readyz"),
        }
    }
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
