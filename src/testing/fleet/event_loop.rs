//! Advances the time of the simulated fleet, and handles each event as it falls due.

use std::time::Duration;

use super::network::{FleetEvent, SimulatedFleet};
use super::search_state::SimulatedQueryOutcome;
use crate::rpc::SILENCE_TIMEOUT;

/// How much simulated time passes between two checks of a condition that is being waited for.
const CONDITION_CHECK_INTERVAL: Duration = Duration::from_millis(50);

impl SimulatedFleet {
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.events.now + duration;
        while let Some(event) = self.events.advance_to_next_event(end) {
            self.handle_event(event);
        }
    }

    /// Runs until a condition holds, and returns how long that took, or `None` after `timeout`.
    pub fn run_until(
        &mut self,
        timeout: Duration,
        condition: impl Fn(&Self) -> bool,
    ) -> Option<Duration> {
        let started_at = self.events.now;
        while !condition(self) {
            if self.events.now - started_at >= timeout {
                return None;
            }
            self.run_for(CONDITION_CHECK_INTERVAL);
        }
        Some(self.events.now - started_at)
    }

    /// Runs until a search has ended, and takes its outcome.
    pub fn wait_for_outcome(&mut self, query: usize) -> SimulatedQueryOutcome {
        let is_over = |fleet: &Self| fleet.queries.outcomes[query].is_over;
        self.run_until(100 * SILENCE_TIMEOUT, is_over).expect("every query ends");
        std::mem::take(&mut self.queries.outcomes[query])
    }

    /// Searches for a path from one host, and waits for the outcome.
    #[cfg(test)]
    pub fn find(&mut self, coordinator: usize, path: &[u8]) -> SimulatedQueryOutcome {
        let query = self.start_search(coordinator, path);
        self.wait_for_outcome(query)
    }

    fn handle_event(&mut self, event: FleetEvent) {
        let now = self.events.now;
        match event {
            FleetEvent::Wake { host } if self.hosts[host].next_poll_at == Some(now) => {
                self.hosts[host].next_poll_at = None;
                self.poll_host(host);
            }
            FleetEvent::SummaryBuilt { host, incarnation }
                if self.hosts[host].incarnation == incarnation =>
            {
                self.hosts[host].publish_first_summary(now);
                self.poll_host(host);
            }
            // An earlier wake-up or a restart has made the event obsolete.
            FleetEvent::Wake { .. } | FleetEvent::SummaryBuilt { .. } => {}
            FleetEvent::BatchArrival { from, to, bytes } => {
                self.deliver_hierarchy_batch(from, to, &bytes)
            }
            FleetEvent::ConnectionRefused { host, peer } => {
                let peer = self.hosts[peer].id;
                if let Some(hierarchy) = &mut self.hosts[host].hierarchy {
                    hierarchy.mark_unreachable(peer, now);
                }
                self.poll_host(host);
            }
            FleetEvent::Query(step) => self.handle_query_step(step),
        }
    }
}
