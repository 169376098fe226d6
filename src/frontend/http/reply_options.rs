//! The parameters of the HTTP API that shape a reply, and that no command has as a flag.

use anyhow::{Context, Result, bail, ensure};
use axum::http::{HeaderMap, header};
use serde_json::{Value, json};

use super::streamed_body::{BodyFormat, JSON_LINES_MEDIA_TYPE};

/// How the client wants the reply to its request.
pub struct ReplyOptions {
    pub body_format: BodyFormat,
    /// For `query`: a limit on the rows, which applies in addition to the statement's own.
    pub max_rows: Option<u64>,
    /// For `similar`: whether to add a column that says why each file is close.
    pub explains_similarity: bool,
}

impl ReplyOptions {
    /// Reads the options of a request to `/v1/ROUTE`, and removes them from `parameters`.
    pub fn take_from_request(
        route: &str,
        parameters: &mut Vec<(String, String)>,
        headers: &HeaderMap,
    ) -> Result<Self> {
        let accept = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
        let body_format = BodyFormat {
            is_json_lines: accept.is_some_and(|accept| accept.contains(JSON_LINES_MEDIA_TYPE)),
            has_heartbeats: take_switch(parameters, "heartbeat")?,
        };
        let mut options = Self { body_format, max_rows: None, explains_similarity: false };
        if route == "similar" {
            options.explains_similarity = take_switch(parameters, "why")?;
        }
        if route == "query"
            && let Some(text) = take_value(parameters, "max-rows")?
        {
            let max_rows = text.parse().ok().context("max-rows is a whole number, such as 1000")?;
            options.max_rows = Some(max_rows);
        }
        Ok(options)
    }

    /// Returns the OpenAPI description of each option that the route `/v1/ROUTE` takes.
    pub fn describe_parameters(route: &str) -> Vec<Value> {
        let describe = |name: &str, value_type: &str, description: &str| {
            json!({
                "name": name, "in": "query", "description": description,
                "required": false, "schema": {"type": value_type},
            })
        };
        let heartbeat = "Send a space each second while there is nothing else to send";
        let mut parameters = vec![describe("heartbeat", "boolean", heartbeat)];
        if route == "similar" {
            let why = "Add a column that says why each file is close";
            parameters.push(describe("why", "boolean", why));
        }
        if route == "query" {
            parameters.push(describe("max-rows", "integer", "Return at most this many rows"));
        }
        parameters
    }
}

fn take_value(parameters: &mut Vec<(String, String)>, wanted: &str) -> Result<Option<String>> {
    let mut matches: Vec<_> = parameters.extract_if(.., |(name, _)| name == wanted).collect();
    ensure!(matches.len() <= 1, "{wanted} is given twice");
    Ok(matches.pop().map(|(_, value)| value))
}

fn take_switch(parameters: &mut Vec<(String, String)>, name: &str) -> Result<bool> {
    match take_value(parameters, name)?.as_deref() {
        None | Some("false") => Ok(false),
        Some("" | "true") => Ok(true),
        Some(_) => bail!("{name} is true or false"),
    }
}
