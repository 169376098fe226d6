//! Holders that are slower than the rest: how far they may fall behind, and whom a get asks last.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use crate::cluster::membership::NodeId;
use crate::store::model::message::StoreOperation;
use crate::store::replica::limiter::{Intake, Stuck};

/// How long a holder is waited for, if others can do without it.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// The calls that one holder may owe an answer to, once a majority has given theirs.
const BLOCKS_BEHIND: usize = 8;
const OTHERS_BEHIND: usize = 1024;
/// How long one that kept a get waiting is asked last.
const SHUNNED: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Laggards {
    /// Each lasts as long as a call is in it.
    backlogs: Mutex<BTreeMap<Lane, Weak<Intake>>>,
    shunned_until: Mutex<BTreeMap<NodeId, Instant>>,
}

/// Blocks and records lie on different disks, of which only one may hang.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Lane {
    node: NodeId,
    is_of_blocks: bool,
}

impl Lane {
    fn of(node: NodeId, call: &StoreOperation) -> Self {
        Self { node, is_of_blocks: matches!(call, StoreOperation::PutBlock(_)) }
    }
}

/// A call's place in its holder's backlog.
pub struct Place {
    _turn: OwnedSemaphorePermit,
    _backlog: Arc<Intake>,
}

impl Laggards {
    /// Waits for room, so that writers slow to the pace of a holder that works, but not of one that hangs.
    pub async fn fall_behind(&self, node: NodeId, call: &StoreOperation) -> Result<Place, Stuck> {
        let backlog = self.backlog(Lane::of(node, call));
        Ok(Place { _turn: backlog.enter().await?, _backlog: backlog })
    }

    /// Any answer shows that the holder works, though those in its backlog may come later.
    pub fn note_answer(&self, node: NodeId, call: &StoreOperation) {
        let backlog = self.backlogs.lock().get(&Lane::of(node, call)).and_then(Weak::upgrade);
        backlog.inspect(|backlog| backlog.note_progress());
    }

    fn backlog(&self, lane: Lane) -> Arc<Intake> {
        let mut backlogs = self.backlogs.lock();
        backlogs.get(&lane).and_then(Weak::upgrade).unwrap_or_else(|| {
            let turns = if lane.is_of_blocks { BLOCKS_BEHIND } else { OTHERS_BEHIND };
            let backlog = Arc::new(Intake::new(turns, PATIENCE));
            backlogs.retain(|_, it| it.strong_count() > 0);
            backlogs.insert(lane, Arc::downgrade(&backlog));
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

#[tokio::test(start_paused = true)]
async fn a_holder_with_a_full_backlog_is_waited_for_as_long_as_it_answers() {
    let (laggards, node, call) =
        (Laggards::default(), NodeId([1; 32]), StoreOperation::WriteRecords(Vec::new()));
    let fill = (0..OTHERS_BEHIND).map(|_| laggards.fall_behind(node, &call));
    let (_places, began) = (futures::future::try_join_all(fill).await.unwrap(), Instant::now());
    let answer = async {
        for _ in 0..10 {
            tokio::time::sleep(PATIENCE / 2).await;
            laggards.note_answer(node, &call);
        }
    };

    let (place, ()) = tokio::join!(laggards.fall_behind(node, &call), answer);

    assert_eq!(place.err(), Some(Stuck { is_news: true }));
    assert_eq!(began.elapsed().as_secs(), 6 * PATIENCE.as_secs());
}
