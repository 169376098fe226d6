//! Holders that are slower than the rest: how far they may fall behind, and whom a get asks last.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::intake::{Intake, Stuck};
use super::message::Call;
use crate::members::NodeId;

/// How long a holder is waited for, if others can do without it.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// The calls that one holder may owe an answer to, once a majority has given theirs.
const BLOCKS_BEHIND: usize = 8;
const OTHERS_BEHIND: usize = 1024;
/// How long one that kept a get waiting is asked last.
const SHUNNED: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Laggards {
    /// By holder, and by whether they are of blocks. Each lasts as long as a call is in it.
    backlogs: Mutex<BTreeMap<(NodeId, bool), Weak<Intake>>>,
    shunned_until: Mutex<BTreeMap<NodeId, Instant>>,
}

/// A call's place in its holder's backlog.
pub struct Place {
    _turn: OwnedSemaphorePermit,
    _backlog: Arc<Intake>,
}

impl Laggards {
    /// Waits for room, so that writers slow to the pace of a holder that works, but not of one that hangs.
    pub async fn fall_behind(&self, node: NodeId, call: &Call) -> Result<Place, Stuck> {
        let backlog = self.backlog(node, matches!(call, Call::PutBlock(_)));
        Ok(Place { _turn: backlog.enter().await?, _backlog: backlog })
    }

    fn backlog(&self, node: NodeId, is_of_blocks: bool) -> Arc<Intake> {
        let mut backlogs = self.backlogs.lock();
        backlogs.get(&(node, is_of_blocks)).and_then(Weak::upgrade).unwrap_or_else(|| {
            let turns = if is_of_blocks { BLOCKS_BEHIND } else { OTHERS_BEHIND };
            let backlog = Arc::new(Intake::new(turns, PATIENCE));
            backlogs.retain(|_, it| it.strong_count() > 0);
            backlogs.insert((node, is_of_blocks), Arc::downgrade(&backlog));
            backlog
        })
    }

    pub fn shun(&self, node: NodeId) {
        let (mut shunned, now) = (self.shunned_until.lock(), Instant::now());
        shunned.retain(|_, until| *until > now);
        shunned.insert(node, now + SHUNNED);
    }

    pub fn is_shunned(&self, node: NodeId) -> bool {
        self.shunned_until.lock().get(&node).is_some_and(|until| *until > Instant::now())
    }
}
