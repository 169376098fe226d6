//! The error responses of the HTTP API.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;

/// An HTTP error status, with a message that is sent as `{"error": message}`.
pub struct ApiError {
    status: StatusCode,
    message: String,
}

impl ApiError {
    pub fn bad_request(error: anyhow::Error) -> Self {
        Self { status: StatusCode::BAD_REQUEST, message: format!("{error:#}") }
    }

    /// Returns the error for a valid request that the node cannot answer.
    pub fn unavailable(error: anyhow::Error) -> Self {
        Self { status: StatusCode::SERVICE_UNAVAILABLE, message: format!("{error:#}") }
    }

    pub fn no_such_route() -> Self {
        let message = "there is no such route; /v1/openapi.json lists them".into();
        Self { status: StatusCode::NOT_FOUND, message }
    }

    /// Returns the error for a request with no valid token. `command` is the one that prints a token.
    pub fn invalid_token(command: &str) -> Self {
        let message =
            format!("the token is missing, wrong or too old; `{command}` on this node prints one");
        Self { status: StatusCode::UNAUTHORIZED, message }
    }

    pub fn forbidden(message: impl Into<String>) -> Self {
        Self { status: StatusCode::FORBIDDEN, message: message.into() }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let is_unauthorized = self.status == StatusCode::UNAUTHORIZED;
        let challenge = is_unauthorized.then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.status, challenge, Json(json!({"error": self.message}))).into_response()
    }
}
