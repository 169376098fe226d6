//! The front ends: the command line, the HTTP API with its web page, and the S3 API. Each turns a
//! user's request into a call on a node, and presents the result.

pub mod cli;
pub mod http;
mod listener;
mod output;
mod request;
pub mod s3;

#[cfg(any(test, feature = "lab"))]
pub use request::find::parse_pattern_lines;
