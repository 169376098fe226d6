//! Maps each HTTP route to its handler, and decides which routes need a token.

use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router, middleware};
use hyper_util::service::TowerToHyperService;
use serde_json::json;
use tokio::net::TcpListener;

use super::access::{add_security_headers, authenticate, bearer_token};
use super::error::ApiError;
use super::reply_options::ReplyOptions;
use super::streamed_body::start_streamed_response;
use super::{answer, openapi, page, parameters, status};
use crate::daemon::{LocalUser, NodeHandle};
use crate::frontend::listener;

const PROMETHEUS_CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Serves the web page, the API, the metrics and the health check on `listener`.
pub async fn serve(listener: TcpListener, node: NodeHandle) {
    let workers = node.workers();
    let api = Router::new()
        .route("/v1/openapi.json", get(async || Json(openapi::build_openapi_document())))
        .route("/v1/status", get(status::get_members))
        .route("/v1/disks", get(status::get_disks))
        .route("/v1/{command}", get(run_query))
        .fallback(async || ApiError::no_such_route())
        .layer(middleware::from_fn_with_state(node.clone(), authenticate));
    // These routes need no user's token. The metrics have a token of their own.
    let public = page::static_file_routes()
        .route("/health", get(get_health))
        .route("/metrics", get(get_metrics));
    let all =
        public.merge(api).layer(middleware::map_response(add_security_headers)).with_state(node);
    let service = TowerToHyperService::new(all);
    workers
        .register_async_worker(listener::HttpListener { name: "http listener", listener, service })
        .await;
}

async fn get_health(State(node): State<NodeHandle>) -> impl IntoResponse {
    match node.ensure_not_removed() {
        Ok(()) => (StatusCode::OK, Json(json!({"status": "up"}))),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, Json(json!({"status": "removed"}))),
    }
}

async fn get_metrics(
    State(node): State<NodeHandle>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    node.authorize_metrics_access(bearer_token(&headers))
        .map_err(|_| ApiError::invalid_token("glance web --metrics"))?;
    let text = node.render_metrics().await.map_err(ApiError::unavailable)?;
    Ok(([(header::CONTENT_TYPE, PROMETHEUS_CONTENT_TYPE)], text).into_response())
}

async fn run_query(
    State(node): State<NodeHandle>,
    Extension(user): Extension<LocalUser>,
    Path(command_name): Path<String>,
    Query(mut given): Query<Vec<(String, String)>>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let route = parameters::query_endpoints().find(|route| route.name == command_name);
    let route = route.ok_or_else(ApiError::no_such_route)?;
    let options = ReplyOptions::take_from_request(&route.name, &mut given, &headers)
        .map_err(ApiError::bad_request)?;
    let query = route.parse_query_parameters(given).map_err(ApiError::bad_request)?;
    let body_format = options.body_format;
    let produce = |body| answer::run_query_and_stream_json(node, user, query, options, body);
    start_streamed_response(body_format, produce).await.map_err(ApiError::bad_request)
}
