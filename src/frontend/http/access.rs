//! Authenticates HTTP requests by their bearer token, and protects responses from other web sites.

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, header};
use axum::middleware::Next;
use axum::response::Response;

use super::error::ApiError;
use crate::daemon::NodeHandle;

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
/// The headers on every response, which keep other sites from embedding it and browsers from caching it.
const SECURITY_HEADERS: [(&str, &str); 5] = [
    ("content-security-policy", CONTENT_SECURITY_POLICY),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

pub async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in SECURITY_HEADERS {
        response
            .headers_mut()
            .insert(HeaderName::from_static(name), HeaderValue::from_static(value));
    }
    response
}

pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Refuses an API request that comes from another site or has no valid token. Otherwise it attaches
/// the token's user to the request, so that the handler runs with that user's permissions.
pub async fn authenticate(
    State(node): State<NodeHandle>,
    mut request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let requesting_site = request.headers().get("sec-fetch-site");
    if requesting_site.is_some_and(|site| site != "same-origin" && site != "none") {
        return Err(ApiError::forbidden("other sites may not use this API"));
    }
    let user = node.authorize_api_access(bearer_token(request.headers()));
    let user = user.map_err(|_| ApiError::invalid_token("glance web"))?;
    node.ensure_not_removed().map_err(ApiError::unavailable)?;
    request.extensions_mut().insert(user);
    Ok(next.run(request).await)
}
