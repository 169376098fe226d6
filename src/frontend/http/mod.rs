//! The HTTP server of a node: the web page, its JSON API, the metrics and the health check.
//!
//! A token is only accepted in the `Authorization` header. The server sets no cookie and allows no
//! other origin, so a browser never attaches credentials to a request that another site makes.

mod access;
mod answer;
mod error;
mod openapi;
mod page;
mod parameters;
mod reply_options;
mod router;
mod similar;
mod status;
mod streamed_body;

#[cfg(any(test, feature = "lab"))]
pub use parameters::{QueryEndpoint, query_endpoints};
pub use router::serve;
