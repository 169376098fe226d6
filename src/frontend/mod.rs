//! The front ends. Each turns a request into a call on a node, and shows the result.

pub mod cli;
pub mod http;
mod listener;
mod output;
mod request;
pub mod s3;
