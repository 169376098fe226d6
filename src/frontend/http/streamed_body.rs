//! Streams the JSON body of a response from the task that produces it.
//!
//! A client cannot tell a slow query from a frozen node or a dead connection. It may therefore ask
//! for heartbeats: a space, which JSON ignores, whenever the body has been silent for a second.

use std::time::Duration;

use anyhow::Result;
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use serde_json::json;
use tokio::sync::mpsc;

use crate::frontend::output::Printer;

pub const JSON_MEDIA_TYPE: &str = "application/json";
/// A client that accepts this media type gets a whole answer on each line. Every line but the last is
/// a running estimate.
pub const JSON_LINES_MEDIA_TYPE: &str = "application/x-ndjson";

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// How the JSON of a body is framed.
#[derive(Clone, Copy)]
pub struct BodyFormat {
    pub is_json_lines: bool,
    pub has_heartbeats: bool,
}

/// Passes chunks of JSON from the task that produces them to the body of a response.
pub struct BodySender {
    chunk_sender: mpsc::Sender<Result<Vec<u8>>>,
    is_json_lines: bool,
}

impl BodySender {
    /// Sends what the printer has written since the last call, and empties its buffer.
    pub async fn drain_printer_into_body(&self, printer: &mut Printer<Vec<u8>>) {
        let mut chunk = std::mem::take(&mut printer.out);
        if self.is_json_lines {
            // The printer spreads an answer over many lines, and only the last newline may stay.
            let ends_answer = chunk.ends_with(b"\n}\n");
            chunk.retain(|&byte| byte != b'\n');
            if ends_answer {
                chunk.push(b'\n');
            }
        }
        // Sending only fails if the client has gone, and then the task is cancelled anyway.
        let _ = self.chunk_sender.send(Ok(chunk)).await;
    }
}

/// Runs `produce` as a task, and returns a response whose body is what that task sends.
///
/// This function returns an error that comes before the first byte, so that it can become an HTTP
/// status. A later error cuts the body short or, with JSON lines or heartbeats, becomes its last line.
pub async fn start_streamed_response<Task>(
    format: BodyFormat,
    produce: impl FnOnce(BodySender) -> Task,
) -> Result<Response>
where
    Task: Future<Output = Result<()>> + Send + 'static,
{
    let BodyFormat { is_json_lines, has_heartbeats } = format;
    let (sender, mut chunks) = mpsc::channel(2);
    let task = produce(BodySender { chunk_sender: sender.clone(), is_json_lines });
    tokio::spawn(async move {
        tokio::select! {
            result = task => {
                if let Err(error) = result {
                    // Sending only fails if the client has gone.
                    let _ = sender.send(Err(error)).await;
                }
            }
            // The client has gone, so the task is cancelled.
            () = sender.closed() => {}
        }
    });

    let first = next_chunk(&mut chunks, has_heartbeats).await.transpose()?;
    let rest = stream::unfold(chunks, move |mut chunks| async move {
        let chunk = next_chunk(&mut chunks, has_heartbeats).await?;
        Some((chunk, chunks))
    });
    let rest = rest.map(move |chunk| match chunk {
        Err(error) if is_json_lines || has_heartbeats => {
            Ok(format!("\n{}\n", json!({"error": format!("{error:#}")})).into())
        }
        other => other,
    });
    let body = Body::from_stream(stream::iter(first.map(Ok)).chain(rest));
    let content_type = if is_json_lines { JSON_LINES_MEDIA_TYPE } else { JSON_MEDIA_TYPE };
    Ok(([(header::CONTENT_TYPE, content_type)], body).into_response())
}

/// Waits for the next chunk that has any bytes, or returns a heartbeat in its place.
async fn next_chunk(
    chunks: &mut mpsc::Receiver<Result<Vec<u8>>>,
    has_heartbeats: bool,
) -> Option<Result<Vec<u8>>> {
    let receive = async {
        loop {
            match chunks.recv().await {
                Some(Ok(chunk)) if chunk.is_empty() => {}
                other => return other,
            }
        }
    };
    if !has_heartbeats {
        return receive.await;
    }
    match tokio::time::timeout(HEARTBEAT_INTERVAL, receive).await {
        Ok(chunk) => chunk,
        Err(_elapsed) => Some(Ok(b" ".to_vec())),
    }
}
