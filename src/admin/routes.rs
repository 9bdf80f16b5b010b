//! What each path answers.

use std::{sync::Arc, time::Instant};

use axum::{
    Router,
    extract::{Request, State as Shared},
    http::{HeaderValue, Method, StatusCode, header},
    middleware::{self, Next},
    response::{Html, IntoResponse, Response},
    routing::get,
};
use tokio::{sync::Mutex, task::spawn_blocking};

use super::{Board, board::State, metrics, page, survey};

const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";
const JSON: &str = "application/json";

#[derive(Clone)]
struct Routes {
    board: Board,
    /// Held while a report is written. Requests wait here, where one that is abandoned leaves no work behind.
    desk: Arc<Mutex<()>>,
}

pub(super) fn router(board: Board) -> Router {
    let healthz =
        async |routes: Shared<Routes>| verdict(routes.board.state().liveness(Instant::now()), "ok");
    let readyz = async |routes: Shared<Routes>| {
        verdict(routes.board.state().readiness(Instant::now()), "ready")
    };
    Router::new()
        .route("/healthz", get(healthz))
        .route("/readyz", get(readyz))
        .route(
            "/metrics",
            get(|routes| report(routes, METRICS, |state| Some(metrics::render(state)))),
        )
        .route(
            "/status.json",
            get(|routes| {
                report(routes, JSON, |state| serde_json::to_string(&survey::status(state)).ok())
            }),
        )
        .route("/", get(([(header::CONTENT_SECURITY_POLICY, page::policy())], Html(page::HTML))))
        .fallback((StatusCode::NOT_FOUND, "try /, /status.json, /metrics, /healthz or /readyz\n"))
        .layer(middleware::from_fn(read_only))
        .with_state(Routes { board, desk: Arc::default() })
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
    content_type: &'static str,
    write: fn(&State) -> Option<String>,
) -> Response {
    let turn = routes.desk.clone().lock_owned().await;
    let state = routes.board.state().clone();
    let writing = spawn_blocking(move || {
        let _turn = turn;
        write(&state)
    });
    match writing.await {
        Ok(Some(body)) => ([(header::CONTENT_TYPE, content_type)], body).into_response(),
        _ => {
            (StatusCode::INTERNAL_SERVER_ERROR, "the report could not be written\n").into_response()
        }
    }
}

fn verdict(verdict: Result<(), &str>, well: &str) -> (StatusCode, String) {
    match verdict {
        Ok(()) => (StatusCode::OK, format!("{well}\n")),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    }
}
