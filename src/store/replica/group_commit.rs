//! A queue for group commit: requests that arrive while a thread is busy with earlier ones are
//! served together as the next batch, so that they share one transaction and one sync.

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// A request, with the channel on which its sender waits for the response.
pub struct QueuedRequest<Request, Response> {
    pub request: Request,
    response_sender: oneshot::Sender<Response>,
}

impl<Request, Response> QueuedRequest<Request, Response> {
    pub fn respond(self, response: Response) {
        // The sender of the request may have stopped waiting, which is not an error.
        let _ = self.response_sender.send(response);
    }
}

/// Collects requests into batches for one serving thread, which runs only while there is work.
pub struct BatchQueue<Request, Response> {
    /// The requests of the next batch. This is `None` while no thread is serving the queue.
    next_batch: Mutex<Option<Vec<QueuedRequest<Request, Response>>>>,
}

impl<Request, Response> Default for BatchQueue<Request, Response> {
    fn default() -> Self {
        Self { next_batch: Mutex::default() }
    }
}

impl<Request, Response> BatchQueue<Request, Response> {
    /// Queues a request, and returns the channel for its response.
    ///
    /// If no thread is serving the queue, this calls `start_server`. That must start one, which
    /// must call [`Self::take_batch_or_go_idle`] until it returns `None`.
    pub fn submit(
        &self,
        request: Request,
        start_server: impl FnOnce(),
    ) -> oneshot::Receiver<Response> {
        let (responder, response) = oneshot::channel();
        let mut next_batch = self.next_batch.lock();
        let has_server = next_batch.is_some();
        next_batch
            .get_or_insert_default()
            .push(QueuedRequest { request, response_sender: responder });
        drop(next_batch);
        if !has_server {
            start_server();
        }
        response
    }

    /// Takes all queued requests. If there are none it returns `None`, and the serving thread must
    /// end.
    pub fn take_batch_or_go_idle(&self) -> Option<Vec<QueuedRequest<Request, Response>>> {
        let mut next_batch = self.next_batch.lock();
        if next_batch.as_ref()?.is_empty() {
            *next_batch = None;
            return None;
        }
        next_batch.replace(Vec::new())
    }
}
