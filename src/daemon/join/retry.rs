//! Decides when a joining node that got no reply from the invite's issuer tries again, and when it
//! gives up.

use std::time::Duration;

use crate::rpc::RpcError;

const INITIAL_RETRY_DELAY: Duration = Duration::from_millis(250);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(5);
/// A joining node tries for this long even if the invite seems to have expired, because its clock
/// may be ahead of the issuer's.
const MIN_RETRY_PERIOD: Duration = Duration::from_secs(5);
/// How long to retry while nothing listens on the issuer's port. It is enough for a service manager
/// to restart the issuer.
const ISSUER_RESTART_TIMEOUT: Duration = Duration::from_secs(30);

/// The reason why an attempt to join got no reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AttemptFailure {
    /// The issuer is busy, or the network has a fault. Either may be temporary.
    NoAnswer,
    /// The issuer's machine is reachable, but nothing listens on its port.
    NotListening,
    /// The process that answered is not the issuer, or its reply cannot be decoded.
    WrongPeer,
}

impl AttemptFailure {
    /// Classifies an error. libp2p hides the type of a failed dial, so this goes by its text.
    pub fn classify(error: &RpcError) -> Self {
        let refused = std::io::Error::from_raw_os_error(libc::ECONNREFUSED).to_string();
        match error {
            RpcError::Failed(text) if text.ends_with(&refused) => Self::NotListening,
            RpcError::Failed(text) if text.contains("a different node") => Self::WrongPeer,
            RpcError::Malformed(_) | RpcError::TooLong { .. } => Self::WrongPeer,
            _ => Self::NoAnswer,
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum RetryDecision {
    RetryAfter(Duration),
    InviteExpired,
    IssuerGone,
}

/// Exponential backoff between attempts to join. All its times are measured from the first attempt.
pub struct JoinBackoff {
    invite_validity: Duration,
    next_delay: Duration,
    /// When an attempt last failed in a way that a busy issuer would explain.
    elapsed_at_last_no_answer: Duration,
}

impl JoinBackoff {
    pub fn new(invite_expires: Duration) -> Self {
        Self {
            invite_validity: invite_expires,
            next_delay: INITIAL_RETRY_DELAY,
            elapsed_at_last_no_answer: Duration::ZERO,
        }
    }

    /// Decides what to do after an attempt that failed `elapsed` after the first one began.
    pub fn decide_retry_after_failure(
        &mut self,
        failure: AttemptFailure,
        elapsed: Duration,
    ) -> RetryDecision {
        let absent_for = elapsed.saturating_sub(self.elapsed_at_last_no_answer);
        match failure {
            AttemptFailure::NoAnswer => self.elapsed_at_last_no_answer = elapsed,
            AttemptFailure::NotListening if absent_for >= ISSUER_RESTART_TIMEOUT => {
                return RetryDecision::IssuerGone;
            }
            AttemptFailure::WrongPeer if absent_for >= MIN_RETRY_PERIOD => {
                return RetryDecision::IssuerGone;
            }
            AttemptFailure::NotListening | AttemptFailure::WrongPeer => {}
        }
        if elapsed >= self.invite_validity.max(MIN_RETRY_PERIOD) {
            return RetryDecision::InviteExpired;
        }
        // The jitter keeps nodes that started together from retrying together.
        let delay = self.next_delay.mul_f64(rand::random_range(0.5..=1.0));
        self.next_delay = (self.next_delay * 2).min(MAX_RETRY_DELAY);
        RetryDecision::RetryAfter(delay)
    }
}

#[cfg(test)]
mod tests {
    use super::AttemptFailure::{NoAnswer, NotListening, WrongPeer};
    use super::RetryDecision::{InviteExpired, IssuerGone, RetryAfter};
    use super::*;

    /// Fails one attempt each second, and returns the second at which the node gives up, and why.
    fn retry_until_giving_up(
        invite_seconds: u64,
        failure_at: impl Fn(u64) -> AttemptFailure,
    ) -> (u64, RetryDecision) {
        let mut backoff = JoinBackoff::new(Duration::from_secs(invite_seconds));
        for second in 0.. {
            match backoff
                .decide_retry_after_failure(failure_at(second), Duration::from_secs(second))
            {
                RetryAfter(delay) => assert!((125..=5000).contains(&delay.as_millis())),
                decision => return (second, decision),
            }
        }
        unreachable!()
    }

    #[test]
    fn a_slow_issuer_is_retried_until_the_invite_expires() {
        assert_eq!(retry_until_giving_up(3600, |_| NoAnswer), (3600, InviteExpired));
        assert_eq!(retry_until_giving_up(0, |_| NoAnswer), (5, InviteExpired));
    }

    #[test]
    fn an_absent_issuer_is_given_up_on_long_before_the_invite_expires() {
        assert_eq!(retry_until_giving_up(3600, |_| NotListening), (30, IssuerGone));
        assert_eq!(retry_until_giving_up(3600, |_| WrongPeer), (5, IssuerGone));
    }

    #[test]
    fn a_slow_issuer_that_stops_is_given_time_to_restart() {
        let stops_after_100_s = |second| if second <= 100 { NoAnswer } else { NotListening };
        assert_eq!(retry_until_giving_up(3600, stops_after_100_s), (130, IssuerGone));
    }
}
