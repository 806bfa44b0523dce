//! The daemon's read-only HTTP endpoints.

use std::net::SocketAddr;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get};
use axum::{Json, Router};
use compactd_actors::StatusRegistry;
use compactd_storage::{Clock, Error, Result, SystemClock};

/// The supervisor ticks twice a second.
const HEARTBEAT_PATIENCE: Duration = Duration::from_secs(10);

/// Serves in the background until the process ends.
pub async fn serve(address: SocketAddr, registry: StatusRegistry) -> Result<()> {
    let failure = |cause| Error::io("listen on", format!("{address} (`metrics.listen`)"), cause);
    let listener = tokio::net::TcpListener::bind(address).await.map_err(failure)?;
    tracing::info!(address = %listener.local_addr().map_err(failure)?, "serving metrics");
    let routes = Router::new()
        .route("/", asset("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/page.css", asset("text/css; charset=utf-8", include_str!("page/page.css")))
        .route("/page.js", asset("text/javascript; charset=utf-8", include_str!("page/page.js")))
        .route("/metrics", get(metrics))
        .route("/status.json", get(status))
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .with_state(registry);
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(())
}

/// The policy keeps a name from the store harmless even if it ever reached the page as markup.
fn asset(content_type: &'static str, body: &'static str) -> MethodRouter<StatusRegistry> {
    get(([(CONTENT_TYPE, content_type), (CONTENT_SECURITY_POLICY, "default-src 'self'")], body))
}

async fn metrics(State(registry): State<StatusRegistry>) -> impl IntoResponse {
    // With thousands of Refs this takes too long for a thread that the actors need.
    let text = tokio::task::spawn_blocking(move || registry.render_metrics()).await;
    let kind = [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    text.map(|text| (kind, text)).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}

async fn status(State(registry): State<StatusRegistry>) -> impl IntoResponse {
    Json(registry.document(SystemClock.now()))
}

fn verdict(is_good: bool, complaint: &'static str) -> (StatusCode, &'static str) {
    if is_good { (StatusCode::OK, "ok\n") } else { (StatusCode::SERVICE_UNAVAILABLE, complaint) }
}

async fn health(State(registry): State<StatusRegistry>) -> impl IntoResponse {
    verdict(registry.is_alive(HEARTBEAT_PATIENCE), "the supervisor does not respond\n")
}

async fn readiness(State(registry): State<StatusRegistry>) -> impl IntoResponse {
    verdict(registry.is_alive(HEARTBEAT_PATIENCE) && registry.is_ready(), "no dataset has been surveyed yet\n")
}
