//! The daemon's read-only HTTP endpoints.

use std::net::SocketAddr;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use compactd_actors::Board;
use compactd_storage::{Error, Result};

/// Serves in the background until the process ends.
pub async fn serve(address: SocketAddr, board: Board) -> Result<()> {
    let failure = |cause| Error::io("listen on", format!("{address} (`metrics.listen`)"), cause);
    let listener = tokio::net::TcpListener::bind(address).await.map_err(failure)?;
    tracing::info!(address = %listener.local_addr().map_err(failure)?, "serving metrics");
    let routes = Router::new().route("/metrics", get(metrics)).route("/status.json", get(status)).with_state(board);
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(())
}

async fn metrics(State(board): State<Board>) -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], board.render_metrics())
}

async fn status(State(board): State<Board>) -> impl IntoResponse {
    Json(board.report())
}
