//! When a joiner that has had no answer tries again, and when it gives up.

use std::time::Duration;

use crate::rpc::NetError;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A joiner always tries for this long, since its clock may be ahead of the issuer's.
const SHORTEST_WAIT: Duration = Duration::from_secs(5);
/// Long enough for a service manager to restart the issuer.
const RESTART_WAIT: Duration = Duration::from_secs(30);

/// Why an attempt had no answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// The issuer is busy, or the network is at fault. Either may pass.
    NoAnswer,
    /// The machine is there, and nothing listens on the issuer's port.
    NotListening,
    /// What answers is not the issuer, or cannot be understood.
    WrongPeer,
}

impl Failure {
    /// libp2p hides the type of a failed dial, so only its text is left to go by.
    pub fn of(error: &NetError) -> Self {
        let refused = std::io::Error::from_raw_os_error(libc::ECONNREFUSED).to_string();
        match error {
            NetError::Failed(text) if text.ends_with(&refused) => Self::NotListening,
            NetError::Failed(text) if text.contains("a different node") => Self::WrongPeer,
            NetError::Malformed(_) | NetError::TooLong { .. } => Self::WrongPeer,
            _ => Self::NoAnswer,
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Decision {
    RetryAfter(Duration),
    InviteExpired,
    IssuerGone,
}

/// Exponential backoff. All times are measured from the first attempt.
pub struct Backoff {
    invite_expires: Duration,
    pause: Duration,
    /// When an attempt last failed in a way that a busy issuer would explain.
    last_seemed_busy: Duration,
}

impl Backoff {
    pub fn new(invite_expires: Duration) -> Self {
        Self { invite_expires, pause: FIRST_PAUSE, last_seemed_busy: Duration::ZERO }
    }

    pub fn after(&mut self, failure: Failure, now: Duration) -> Decision {
        let absent_for = now.saturating_sub(self.last_seemed_busy);
        match failure {
            Failure::NoAnswer => self.last_seemed_busy = now,
            Failure::NotListening if absent_for >= RESTART_WAIT => return Decision::IssuerGone,
            Failure::WrongPeer if absent_for >= SHORTEST_WAIT => return Decision::IssuerGone,
            Failure::NotListening | Failure::WrongPeer => {}
        }
        if now >= self.invite_expires.max(SHORTEST_WAIT) {
            return Decision::InviteExpired;
        }
        // The jitter keeps joiners that started together from coming back together.
        let pause = self.pause.mul_f64(rand::random_range(0.5..=1.0));
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        Decision::RetryAfter(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the second at which a joiner gives up, and why.
    fn give_up(invite_seconds: u64, failure_at: impl Fn(u64) -> Failure) -> (u64, Decision) {
        let mut backoff = Backoff::new(Duration::from_secs(invite_seconds));
        for second in 0.. {
            match backoff.after(failure_at(second), Duration::from_secs(second)) {
                Decision::RetryAfter(pause) => assert!((125..=5000).contains(&pause.as_millis())),
                decision => return (second, decision),
            }
        }
        unreachable!()
    }

    #[test]
    fn a_slow_issuer_is_tried_for_as_long_as_the_invite_lasts() {
        assert_eq!(give_up(3600, |_| Failure::NoAnswer), (3600, Decision::InviteExpired));
        assert_eq!(give_up(0, |_| Failure::NoAnswer), (5, Decision::InviteExpired));
    }

    #[test]
    fn an_issuer_that_is_not_there_is_given_up_soon() {
        assert_eq!(give_up(3600, |_| Failure::NotListening), (30, Decision::IssuerGone));
        assert_eq!(give_up(3600, |_| Failure::WrongPeer), (5, Decision::IssuerGone));
    }

    #[test]
    fn a_slow_issuer_that_stops_has_time_to_restart() {
        let stops = |second| if second <= 100 { Failure::NoAnswer } else { Failure::NotListening };
        assert_eq!(give_up(3600, stops), (130, Decision::IssuerGone));
    }
}
