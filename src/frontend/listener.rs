//! Accepts TCP connections for the web page and the S3 API, and serves HTTP/1 on them. It limits the
//! number of connections, and closes those that stall or send oversized headers.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{self, Poll, ready};
use std::time::Duration;

use anyhow::{Context, Result};
use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper::{Request, Response};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::net::sockopt::set_tcp_user_timeout;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};
use crate::rpc::NodeAddress;

/// The most connections that are served at once on each port. More wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 1024;
/// The size limit for the request line and the headers of a request together.
const MAX_HEADER_BYTES: usize = 64 << 10;
/// How long a client may take to send all its headers, and then each further chunk of its body.
pub const READ_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a client may leave a response unread before its connection is closed.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long to wait after `accept` fails, as it does when the process has no file descriptors left.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Listens on `address`, if there is one, and writes the bound port back into it, since port 0 lets
/// the kernel choose. `flag` is the setting that the address came from, for use in messages.
pub async fn bind_if_configured(
    address: Option<&mut NodeAddress>,
    flag: &str,
) -> Result<Option<TcpListener>> {
    let Some(address) = address else { return Ok(None) };
    let bound = async { TcpListener::bind(&*address.resolve().await?).await }.await;
    let listener =
        bound.with_context(|| format!("cannot listen on {address}; give another {flag}"))?;
    address.port = listener.local_addr()?.port();
    info!("{flag} is served on {address}");
    if !address.is_loopback() && !listener.local_addr()?.ip().is_loopback() {
        warn!("{flag} is not encrypted; put TLS in front of it unless the network is trusted");
    }
    Ok(Some(listener))
}

/// The worker that serves each connection to a port. Dropping its task closes all of them.
pub struct HttpListener<S> {
    /// The name that `glance status --workers` shows.
    pub name: &'static str,
    pub listener: TcpListener,
    pub service: S,
}

impl<S, B> Worker for HttpListener<S>
where
    S: Service<Request<ReadTrackingBody>, Response = Response<B>, Future: Send>
        + Clone
        + Send
        + 'static,
    S::Error: Into<Box<dyn Error + Send + Sync>>,
    B: Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
{
    type Run = WorkerTask;

    fn name(&self) -> String {
        self.name.into()
    }

    fn run(self, status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(accept_connections(self.listener, self.service, status))
    }
}

async fn accept_connections<S, B>(listener: TcpListener, service: S, status: WorkerStatusHandle)
where
    S: Service<Request<ReadTrackingBody>, Response = Response<B>, Future: Send>
        + Clone
        + Send
        + 'static,
    S::Error: Into<Box<dyn Error + Send + Sync>>,
    B: Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
{
    let connection_limit = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut connections = JoinSet::new();
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(READ_TIMEOUT)
        .max_header_size(MAX_HEADER_BYTES);
    while let Ok(permit) = connection_limit.clone().acquire_owned().await {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                warn!("cannot accept a connection: {error}");
                status.record_error(format_args!("cannot accept a connection: {error}"));
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            }
        };
        // These only fail if the client has already closed the connection.
        let _ = stream.set_nodelay(true);
        let _ = set_tcp_user_timeout(&stream, WRITE_TIMEOUT.as_millis() as u32);
        let service = service.clone();
        let service =
            service_fn(move |request| respond_closing_if_body_unread(service.clone(), request));
        let connection = http.serve_connection(TokioIo::new(stream), service);
        connections.spawn(async move {
            // A client that disconnects, stalls or sends a malformed request is no failure of the node.
            let _ = connection.await;
            drop(permit);
        });
        // This frees the tasks of the connections that have ended.
        while connections.try_join_next().is_some() {}
    }
}

/// Answers one request, and tells the client if the connection cannot carry another.
///
/// hyper closes a connection whose request body was left unread, but it may find that out only
/// after it has sent the response. A client that was not told would send its next request into the
/// closing connection, and that request would fail.
async fn respond_closing_if_body_unread<S, B>(
    service: S,
    request: Request<Incoming>,
) -> Result<Response<B>, S::Error>
where
    S: Service<Request<ReadTrackingBody>, Response = Response<B>>,
{
    let is_fully_read = Arc::new(AtomicBool::new(request.body().is_end_stream()));
    let request =
        request.map(|body| ReadTrackingBody { body, is_fully_read: is_fully_read.clone() });
    let pending_response = service.call(request);
    let mut response = pending_response.await?;
    if !is_fully_read.load(Ordering::Relaxed) {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(response)
}

/// The body of an HTTP request, which records whether it has been read to its end.
pub struct ReadTrackingBody {
    body: Incoming,
    is_fully_read: Arc<AtomicBool>,
}

impl Body for ReadTrackingBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut task::Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if frame.is_none() || self.body.is_end_stream() {
            self.is_fully_read.store(true, Ordering::Relaxed);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
