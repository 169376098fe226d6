//! Estimates on their way up a query, and the word to go on that comes back down.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use crate::query::{NodeReport, Partial, Plan, QueryError, parts_to_keep_sampling};

/// The latest estimate of each errand that is still running.
#[derive(Default)]
pub struct ProgressTracker {
    posts: Mutex<Vec<Post>>,
    pub has_news: Notify,
}

struct Post {
    estimate: Option<Partial>,
    /// What to say of each of the errand's nodes until its estimate has word of that node.
    unheard: Vec<NodeReport>,
    state: State,
    proceed: Arc<Semaphore>,
}

#[derive(PartialEq)]
enum State {
    Working,
    /// Working, and no longer waited for before others are judged.
    Late,
    /// For the verdict on its estimate.
    Waiting,
    Ended,
}

impl ProgressTracker {
    /// Makes room for an errand. Each permit that the semaphore gets lets it do another round.
    pub fn open(&self, unheard: Vec<NodeReport>) -> (usize, Arc<Semaphore>) {
        let (mut posts, proceed) = (self.posts.lock(), Arc::new(Semaphore::new(0)));
        posts.push(Post {
            estimate: None,
            unheard,
            state: State::Working,
            proceed: proceed.clone(),
        });
        (posts.len() - 1, proceed)
    }

    pub fn post(&self, at: usize, estimate: Partial) {
        let post = &mut self.posts.lock()[at];
        (post.estimate, post.state) = (Some(estimate), State::Waiting);
        self.has_news.notify_one();
    }

    pub fn close(&self, at: usize) {
        let post = &mut self.posts.lock()[at];
        (post.estimate, post.state) = (None, State::Ended);
        self.has_news.notify_one();
    }

    pub fn has_estimates(&self) -> bool {
        self.posts.lock().iter().any(|post| post.estimate.is_some())
    }

    /// The answer as it stands, given what has `ended`. It names those who have yet to report.
    pub fn merged(&self, ended: &Partial, plan: &Plan) -> Result<Partial, QueryError> {
        let posts = self.posts.lock();
        let mut merged = ended.clone();
        for post in posts.iter().filter(|post| post.state != State::Ended) {
            let unknown = || {
                let mut unknown = Partial::new(plan);
                unknown.mark_stopped_early();
                unknown
            };
            merged.merge(post.estimate.clone().unwrap_or_else(unknown), plan)?;
            let reports = post.estimate.iter().flat_map(|estimate| &estimate.nodes);
            let heard: HashSet<_> = reports.map(|report| report.key).collect();
            for report in post.unheard.iter().filter(|report| !heard.contains(&report.key)) {
                merged.add_report(report.clone());
            }
        }
        Ok(merged)
    }

    /// Whether every errand has ended or waits. Judging only then makes a seed repeat its answer.
    pub fn awaits_verdict(&self) -> bool {
        self.posts.lock().iter().all(|post| post.state != State::Working)
    }

    /// Whether anyone waits for another that is still working.
    pub fn is_held_up(&self) -> bool {
        !self.awaits_verdict() && self.posts.lock().iter().any(|post| post.state == State::Waiting)
    }

    pub fn stop_waiting(&self) {
        for post in self.posts.lock().iter_mut().filter(|post| post.state == State::Working) {
            post.state = State::Late;
        }
    }

    /// Lets those go on that matter most to `merged`.
    pub fn release(&self, merged: &Partial, plan: &Plan) {
        let mut posts = self.posts.lock();
        let estimates: Vec<&Partial> = posts.iter().flat_map(|post| &post.estimate).collect();
        let chosen = parts_to_keep_sampling(merged, &estimates, plan);
        let waiting = posts.iter_mut().filter(|post| post.estimate.is_some());
        for (post, _) in waiting
            .zip(chosen)
            .filter(|(post, is_chosen)| *is_chosen && post.state == State::Waiting)
        {
            post.state = State::Working;
            post.proceed.add_permits(1);
        }
    }
}
