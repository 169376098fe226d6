//! When a joiner that has had no answer tries again, and when it gives up.

use std::time::Duration;

use crate::rpc::RpcError;

const INITIAL_RETRY_DELAY: Duration = Duration::from_millis(250);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(5);
/// A joiner always tries for this long, since its clock may be ahead of the issuer's.
const MIN_RETRY_PERIOD: Duration = Duration::from_secs(5);
/// Long enough for a service manager to restart the issuer.
const ISSUER_RESTART_TIMEOUT: Duration = Duration::from_secs(30);

/// Why an attempt had no answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AttemptFailure {
    /// The issuer is busy, or the network is at fault. Either may pass.
    NoAnswer,
    /// The machine is there, and nothing listens on the issuer's port.
    NotListening,
    /// What answers is not the issuer, or cannot be understood.
    WrongPeer,
}

impl AttemptFailure {
    /// libp2p hides the type of a failed dial, so only its text is left to go by.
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

/// Exponential backoff. All times are measured from the first attempt.
pub struct JoinBackoff {
    invite_expires: Duration,
    next_delay: Duration,
    /// When an attempt last failed in a way that a busy issuer would explain.
    last_seemed_busy: Duration,
}

impl JoinBackoff {
    pub fn new(invite_expires: Duration) -> Self {
        Self { invite_expires, next_delay: INITIAL_RETRY_DELAY, last_seemed_busy: Duration::ZERO }
    }

    pub fn decide_after(&mut self, failure: AttemptFailure, now: Duration) -> RetryDecision {
        let absent_for = now.saturating_sub(self.last_seemed_busy);
        match failure {
            AttemptFailure::NoAnswer => self.last_seemed_busy = now,
            AttemptFailure::NotListening if absent_for >= ISSUER_RESTART_TIMEOUT => {
                return RetryDecision::IssuerGone;
            }
            AttemptFailure::WrongPeer if absent_for >= MIN_RETRY_PERIOD => {
                return RetryDecision::IssuerGone;
            }
            AttemptFailure::NotListening | AttemptFailure::WrongPeer => {}
        }
        if now >= self.invite_expires.max(MIN_RETRY_PERIOD) {
            return RetryDecision::InviteExpired;
        }
        // The jitter keeps joiners that started together from coming back together.
        let pause = self.next_delay.mul_f64(rand::random_range(0.5..=1.0));
        self.next_delay = (self.next_delay * 2).min(MAX_RETRY_DELAY);
        RetryDecision::RetryAfter(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the second at which a joiner gives up, and why.
    fn give_up(
        invite_seconds: u64,
        failure_at: impl Fn(u64) -> AttemptFailure,
    ) -> (u64, RetryDecision) {
        let mut backoff = JoinBackoff::new(Duration::from_secs(invite_seconds));
        for second in 0.. {
            match backoff.decide_after(failure_at(second), Duration::from_secs(second)) {
                RetryDecision::RetryAfter(pause) => {
                    assert!((125..=5000).contains(&pause.as_millis()))
                }
                decision => return (second, decision),
            }
        }
        unreachable!()
    }

    #[test]
    fn a_slow_issuer_is_tried_for_as_long_as_the_invite_lasts() {
        assert_eq!(
            give_up(3600, |_| AttemptFailure::NoAnswer),
            (3600, RetryDecision::InviteExpired)
        );
        assert_eq!(give_up(0, |_| AttemptFailure::NoAnswer), (5, RetryDecision::InviteExpired));
    }

    #[test]
    fn an_issuer_that_is_not_there_is_given_up_soon() {
        assert_eq!(
            give_up(3600, |_| AttemptFailure::NotListening),
            (30, RetryDecision::IssuerGone)
        );
        assert_eq!(give_up(3600, |_| AttemptFailure::WrongPeer), (5, RetryDecision::IssuerGone));
    }

    #[test]
    fn a_slow_issuer_that_stops_has_time_to_restart() {
        let stops = |second| {
            if second <= 100 { AttemptFailure::NoAnswer } else { AttemptFailure::NotListening }
        };
        assert_eq!(give_up(3600, stops), (130, RetryDecision::IssuerGone));
    }
}
