//! The web page, its API, the metrics and the health check.
//!
//! A token counts only in the `Authorization` header. No cookie is set and no other origin is
//! allowed, so a browser adds nothing that another site could use.

mod answer;
mod openapi;
mod page;
mod parameters;

use axum::extract::{Path, Query, Request, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};
use hyper_util::service::TowerToHyperService;
use serde_json::json;
use tokio::net::TcpListener;

#[cfg(any(test, feature = "lab"))]
pub use parameters::{QueryRoute, query_routes};

use super::listener;
use crate::daemon::{LocalUser, NodeHandle};

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const SECURITY_HEADERS: [(&str, &str); 5] = [
    ("content-security-policy", CONTENT_SECURITY_POLICY),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

struct ApiError(StatusCode, String);

impl ApiError {
    fn of_request(error: anyhow::Error) -> Self {
        Self(StatusCode::BAD_REQUEST, format!("{error:#}"))
    }

    fn of_node(error: anyhow::Error) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}"))
    }

    fn no_route() -> Self {
        Self(StatusCode::NOT_FOUND, "there is no such route; /v1/openapi.json lists them".into())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let challenge =
            (self.0 == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, Json(json!({"error": self.1}))).into_response()
    }
}

pub async fn serve(listener: TcpListener, door: NodeHandle) {
    let api = Router::new()
        .route("/v1/openapi.json", get(async || Json(openapi::description())))
        .route("/v1/status", get(answer::status))
        .route("/v1/disks", get(answer::disks))
        .route("/v1/{question}", get(run_query))
        .fallback(async || ApiError::no_route())
        .layer(middleware::from_fn_with_state(door.clone(), authenticate));
    let open = page::routes().route("/health", get(health)).route("/metrics", get(metrics));
    let all =
        open.merge(api).layer(middleware::map_response(add_security_headers)).with_state(door);
    listener::serve(listener, TowerToHyperService::new(all)).await;
}

async fn add_security_headers(mut response: Response) -> Response {
    let headers = SECURITY_HEADERS
        .map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value)));
    response.headers_mut().extend(headers);
    response
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn no_token(command: &str) -> ApiError {
    let reason =
        format!("the token is missing, wrong or too old; `{command}` on this node prints one");
    ApiError(StatusCode::UNAUTHORIZED, reason)
}

async fn authenticate(
    State(door): State<NodeHandle>,
    mut request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    if request
        .headers()
        .get("sec-fetch-site")
        .is_some_and(|site| site != "same-origin" && site != "none")
    {
        return Err(ApiError(StatusCode::FORBIDDEN, "other sites may not use this API".into()));
    }
    let user = bearer_token(request.headers()).and_then(|token| door.authenticate_token(token));
    request.extensions_mut().insert(user.ok_or_else(|| no_token("glance web"))?);
    door.ensure_not_removed().map_err(ApiError::of_node)?;
    Ok(next.run(request).await)
}

async fn health(State(door): State<NodeHandle>) -> impl IntoResponse {
    match door.ensure_not_removed() {
        Ok(()) => (StatusCode::OK, Json(json!({"status": "up"}))),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, Json(json!({"status": "removed"}))),
    }
}

async fn metrics(State(door): State<NodeHandle>, headers: HeaderMap) -> Result<Response, ApiError> {
    bearer_token(&headers)
        .filter(|token| door.is_metrics_token(token))
        .ok_or_else(|| no_token("glance web --metrics"))?;
    let text = door.render_metrics().await.map_err(ApiError::of_node)?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}

async fn run_query(
    State(door): State<NodeHandle>,
    Extension(user): Extension<LocalUser>,
    Path(name): Path<String>,
    Query(given): Query<Vec<(String, String)>>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let route = parameters::query_routes()
        .find(|route| route.name == name)
        .ok_or_else(ApiError::no_route)?;
    let asked = route.parse(given).map_err(ApiError::of_request)?;
    let accepted = headers.get(header::ACCEPT).and_then(|it| it.to_str().ok()).unwrap_or_default();
    answer::respond(door, user, asked, accepted.contains(answer::JSON_LINES)).await
}
