//! Work that comes while a thread is busy with the like of it, and is then done all at once.

use parking_lot::Mutex;
use tokio::sync::oneshot;

pub type Waiter<Q, A> = (Q, oneshot::Sender<Result<A, String>>);

/// `None` while nobody is serving.
pub struct Batches<Q, A>(Mutex<Option<Vec<Waiter<Q, A>>>>);

impl<Q, A> Default for Batches<Q, A> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Q, A> Batches<Q, A> {
    /// Also says whether the caller is to have the batches served, until there is no [`Self::next`].
    pub fn join(&self, question: Q) -> (oneshot::Receiver<Result<A, String>>, bool) {
        let ((waiter, answer), mut queued) = (oneshot::channel(), self.0.lock());
        let is_first = queued.is_none();
        queued.get_or_insert_default().push((question, waiter));
        (answer, is_first)
    }

    pub fn next(&self) -> Option<Vec<Waiter<Q, A>>> {
        let mut queued = self.0.lock();
        queued.take_if(|batch| batch.is_empty());
        queued.as_mut().map(std::mem::take)
    }
}
