//! What each path answers.

use std::{sync::Arc, time::Instant};

use axum::{
    Router,
    extract::{Request, State as Shared},
    http::{HeaderValue, Method, StatusCode, Uri, header},
    middleware::{self, Next},
    response::{Html, IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use percent_encoding::percent_decode;
use serde::Serialize;
use tokio::{sync::Mutex, task::spawn_blocking};

use super::{ProcessState, clients, collect, explain, metrics, page, process_state::State, slow};

const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";
const JSON: &str = "application/json";
const PATHS: &str = "try /, /status.json, /clients.json, /slow.json, /explain.json?key=KEY, /metrics, /healthz or /readyz\n";

#[derive(Clone)]
struct Routes {
    process_state: ProcessState,
    /// Held while a report is written. Requests wait here, where one that is abandoned leaves no work behind.
    writer: Arc<Mutex<()>>,
}

pub(super) fn router(process_state: ProcessState) -> Router {
    let healthz = async |routes: Shared<Routes>| {
        verdict(routes.process_state.state().liveness(Instant::now()), "ok")
    };
    let readyz = async |routes: Shared<Routes>| {
        verdict(routes.process_state.state().readiness(Instant::now()), "ready")
    };
    Router::new()
        .route("/healthz", get(healthz))
        .route("/readyz", get(readyz))
        .route(
            "/metrics",
            get(|routes| report(routes, |state| typed(METRICS, metrics::render(state)))),
        )
        .route("/status.json", get(|routes| report(routes, |state| json(&collect::status(state)))))
        .route("/clients.json", get(|routes| report(routes, |state| json(&clients::report(state)))))
        .route("/slow.json", get(|routes| report(routes, |state| json(&slow::report(state)))))
        .route(
            "/explain.json",
            get(|routes, uri: Uri| report(routes, move |state| explain(state, &uri))),
        )
        .route(
            "/",
            get((
                [(header::CONTENT_SECURITY_POLICY, page::policy())],
                Html(Bytes::from(page::html())),
            )),
        )
        .fallback((StatusCode::NOT_FOUND, PATHS))
        .layer(middleware::from_fn(read_only))
        .with_state(Routes { process_state, writer: Arc::default() })
}

/// Refuses other methods on any path, and adds the headers that every reply has.
async fn read_only(request: Request, next: Next) -> Response {
    let mut reply = match [Method::GET, Method::HEAD].contains(request.method()) {
        true => next.run(request).await,
        false => (
            StatusCode::METHOD_NOT_ALLOWED,
            [(header::ALLOW, "GET, HEAD")],
            "the admin port is read-only\n",
        )
            .into_response(),
    };
    let headers =
        [(header::CACHE_CONTROL, "no-store"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
    reply
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}

/// A large pool takes a while to describe, so that is done on another thread than the probes'.
async fn report(
    routes: Shared<Routes>,
    write: impl FnOnce(&State) -> Response + Send + 'static,
) -> Response {
    let turn = routes.writer.clone().lock_owned().await;
    let state = routes.process_state.state().clone();
    let writing = spawn_blocking(move || {
        let _turn = turn;
        write(&state)
    });
    writing.await.unwrap_or_else(|_| unwritten())
}

fn explain(state: &State, uri: &Uri) -> Response {
    // A key is any bytes, and a plus sign in it stands for itself.
    let parameter = |name: &str| {
        let mut pairs = uri.query()?.split('&').filter_map(|pair| pair.split_once('='));
        let (_, value) = pairs.find(|&(other, _)| other == name)?;
        Some(percent_decode(value.as_bytes()))
    };
    let pool = parameter("pool").map(|name| name.decode_utf8_lossy());
    let key: Vec<u8> = parameter("key").into_iter().flatten().collect();
    match explain::report(state, pool.as_deref(), &key) {
        Ok(explanation) => json(&explanation),
        Err(cause) => (StatusCode::BAD_REQUEST, format!("{cause}\n")).into_response(),
    }
}

fn json(report: &impl Serialize) -> Response {
    serde_json::to_string(report).map_or_else(|_| unwritten(), |body| typed(JSON, body))
}

fn typed(content_type: &'static str, body: String) -> Response {
    ([(header::CONTENT_TYPE, content_type)], body).into_response()
}

fn unwritten() -> Response {
    (StatusCode::INTERNAL_SERVER_ERROR, "the report could not be written\n").into_response()
}

fn verdict(verdict: Result<(), &str>, well: &str) -> (StatusCode, String) {
    match verdict {
        Ok(()) => (StatusCode::OK, format!("{well}\n")),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    }
}
