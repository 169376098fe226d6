//! The background task that checks a few members at a time, so that a node knows which are down
//! without calling them all.
//!
//! The connection pool learns of a peer only when something calls it. A member that nobody calls
//! could die unnoticed, and one that has failed once would count as down for ever.

use std::collections::HashMap;
use std::time::Duration;

use futures::future::join_all;
use rand::seq::SliceRandom;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::peers::ClusterHandle;
use crate::base::worker::{Worker, WorkerStatusHandle, WorkerTask};
use crate::cluster::membership::NodeId;

const ROUND_INTERVAL: Duration = Duration::from_secs(5);
/// How many of the members that count as up are checked in each round.
const UP_PEERS_PER_ROUND: usize = 2;
/// How many of those that count as down are checked. It is more, so that an alert ends soon.
const DOWN_PEERS_PER_ROUND: usize = 4;

/// Checks the members in turn. Its cost is the same in a cluster of any size.
pub struct PeerProber(pub ClusterHandle);

impl Worker for PeerProber {
    type Run = WorkerTask;

    fn name(&self) -> String {
        "peer prober".into()
    }

    fn run(self, _status: WorkerStatusHandle) -> WorkerTask {
        Box::pin(self.probe_forever())
    }
}

impl PeerProber {
    async fn probe_forever(self) {
        let pool = &self.0.connection_pool;
        let mut schedule = ProbeSchedule::default();
        loop {
            let round_ends_at = Instant::now() + ROUND_INTERVAL;
            let peers = schedule.next_round(self.0.other_member_ids(), |peer| pool.is_down(peer));
            let probes = join_all(peers.into_iter().map(|peer| self.probe(peer)));
            // A dial that outlasts the round goes on, and the supervisor records its outcome.
            let _ = timeout_at(round_ends_at, probes).await;
            sleep_until(round_ends_at).await;
        }
    }

    /// Has the connection supervisor contact a peer, and record in the pool whether it answers.
    async fn probe(&self, peer: NodeId) {
        let entry = self.0.connection_pool.entry(peer);
        if entry.get_or_dial().await.is_ok() {
            entry.request_health_check();
        }
    }
}

/// Chooses the peers that have waited longest for a check.
#[derive(Default)]
struct ProbeSchedule {
    round: u64,
    last_round_by_peer: HashMap<NodeId, u64>,
}

impl ProbeSchedule {
    fn next_round(
        &mut self,
        mut peers: Vec<NodeId>,
        is_down: impl Fn(NodeId) -> bool,
    ) -> Vec<NodeId> {
        self.round += 1;
        // Ties are broken at random, so that the nodes do not all check the same member at once.
        peers.shuffle(&mut rand::rng());
        peers.sort_by_key(|peer| self.last_round_by_peer.get(peer).copied());
        let (mut down, mut chosen): (Vec<_>, Vec<_>) =
            peers.into_iter().partition(|&peer| is_down(peer));
        chosen.truncate(UP_PEERS_PER_ROUND);
        down.truncate(DOWN_PEERS_PER_ROUND);
        chosen.extend(down);
        self.last_round_by_peer.extend(chosen.iter().map(|&peer| (peer, self.round)));
        chosen
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn few_peers_are_checked_at_a_time_and_none_is_passed_over() {
        let peers: Vec<NodeId> = (0..100).map(|number| NodeId([number; 32])).collect();
        let is_down = |peer: NodeId| peer.0[0] < 20;
        let mut schedule = ProbeSchedule::default();
        let mut checked = HashSet::new();
        for _round in 0..80 / UP_PEERS_PER_ROUND {
            let chosen = schedule.next_round(peers.clone(), is_down);
            assert_eq!(chosen.len(), UP_PEERS_PER_ROUND + DOWN_PEERS_PER_ROUND);
            checked.extend(chosen);
        }
        assert_eq!(checked.len(), peers.len());
    }
}
