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
pub use parameters::{Route, routes};

use super::listener;
use crate::daemon::{Door, User};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const GUARDS: [(&str, &str); 5] = [
    ("content-security-policy", POLICY),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

struct Refusal(StatusCode, String);

impl Refusal {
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

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let challenge =
            (self.0 == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, Json(json!({"error": self.1}))).into_response()
    }
}

pub async fn serve(listener: TcpListener, door: Door) {
    let api = Router::new()
        .route("/v1/openapi.json", get(async || Json(openapi::description())))
        .route("/v1/status", get(answer::status))
        .route("/v1/disks", get(answer::disks))
        .route("/v1/{question}", get(ask))
        .fallback(async || Refusal::no_route())
        .layer(middleware::from_fn_with_state(door.clone(), admit));
    let open = page::routes().route("/health", get(health)).route("/metrics", get(metrics));
    let all = open.merge(api).layer(middleware::map_response(guard)).with_state(door);
    listener::serve(listener, TowerToHyperService::new(all)).await;
}

async fn guard(mut response: Response) -> Response {
    let headers = GUARDS
        .map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value)));
    response.headers_mut().extend(headers);
    response
}

fn token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn no_token(command: &str) -> Refusal {
    let reason =
        format!("the token is missing, wrong or too old; `{command}` on this node prints one");
    Refusal(StatusCode::UNAUTHORIZED, reason)
}

async fn admit(
    State(door): State<Door>,
    mut request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    if request
        .headers()
        .get("sec-fetch-site")
        .is_some_and(|site| site != "same-origin" && site != "none")
    {
        return Err(Refusal(StatusCode::FORBIDDEN, "other sites may not use this API".into()));
    }
    let user = token(request.headers()).and_then(|token| door.bearer(token));
    request.extensions_mut().insert(user.ok_or_else(|| no_token("glance web"))?);
    door.check_standing().map_err(Refusal::of_node)?;
    Ok(next.run(request).await)
}

async fn health(State(door): State<Door>) -> impl IntoResponse {
    match door.check_standing() {
        Ok(()) => (StatusCode::OK, Json(json!({"status": "up"}))),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, Json(json!({"status": "removed"}))),
    }
}

async fn metrics(State(door): State<Door>, headers: HeaderMap) -> Result<Response, Refusal> {
    token(&headers)
        .filter(|token| door.opens_metrics(token))
        .ok_or_else(|| no_token("glance web --metrics"))?;
    let text = door.metrics().await.map_err(Refusal::of_node)?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}

async fn ask(
    State(door): State<Door>,
    Extension(user): Extension<User>,
    Path(name): Path<String>,
    Query(given): Query<Vec<(String, String)>>,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    let route =
        parameters::routes().find(|route| route.name == name).ok_or_else(Refusal::no_route)?;
    let asked = route.parse(given).map_err(Refusal::of_request)?;
    let accepted = headers.get(header::ACCEPT).and_then(|it| it.to_str().ok()).unwrap_or_default();
    answer::respond(door, user, asked, accepted.contains(answer::LINES)).await
}
