//! A time zone in the form that travels in a plan: its offset from UTC at every instant.
//!
//! A name would not do. A node may lack the time zone database or have another version of it, and
//! the caller's zone may have no name at all.

use jiff::Timestamp;
use jiff::tz::TimeZone;

/// The calendar, with its weekdays, repeats exactly after 400 years.
pub const DAYS_PER_400_YEARS: i128 = 146_097;
pub const SECONDS_PER_DAY: i128 = 86_400;

/// The start of the year 1800, in seconds since 1970. No zone changed its offset before that.
const TABLE_START: i64 = -5_364_662_400;
/// The start of the year 2500. Every zone follows a yearly rule from 2100 on, so any later instant
/// has the offset of the instant that is 400 years earlier.
const TABLE_END: i64 = 16_725_225_600;

/// A change of a time zone's offset from UTC, such as the start of daylight saving time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OffsetTransition {
    /// When the change happens, in seconds since 1970.
    pub unix_seconds: i64,
    /// The offset from then on, in seconds east of UTC.
    pub offset_seconds: i32,
}

/// The offsets from UTC that one time zone has had and will have.
#[derive(Clone, Debug, PartialEq)]
pub struct UtcOffsets {
    /// The offset before the first transition, in seconds east of UTC.
    pub initial_offset_seconds: i32,
    /// The transitions, from the earliest to the latest.
    pub transitions: Vec<OffsetTransition>,
}

impl UtcOffsets {
    pub fn of_zone(zone: &TimeZone) -> Self {
        let start = Timestamp::from_second(TABLE_START).expect("the year 1800 is in range");
        let mut transitions = Vec::new();
        for transition in zone.following(start) {
            let unix_seconds = transition.timestamp().as_second();
            if unix_seconds >= TABLE_END {
                break;
            }
            let offset_seconds = transition.offset().seconds();
            transitions.push(OffsetTransition { unix_seconds, offset_seconds });
        }
        Self { initial_offset_seconds: zone.to_offset(start).seconds(), transitions }
    }

    /// Returns the offset in seconds at an instant, which is given in seconds since 1970.
    pub fn at_instant(&self, unix_seconds: i128) -> i128 {
        let instant = fold_into_table(unix_seconds);
        self.after_transitions(|transition| i128::from(transition.unix_seconds) <= instant)
    }

    /// Returns the offset in seconds at a time on the local clock. As in PostgreSQL, a time that
    /// the clock skips has the offset from before the change, and one that it repeats has the
    /// offset from after the change.
    pub fn at_local_time(&self, local_seconds: i128) -> i128 {
        let local_time = fold_into_table(local_seconds);
        self.after_transitions(|transition| {
            i128::from(transition.unix_seconds) + i128::from(transition.offset_seconds)
                <= local_time
        })
    }

    fn after_transitions(&self, has_happened: impl Fn(&OffsetTransition) -> bool) -> i128 {
        let past = &self.transitions[..self.transitions.partition_point(has_happened)];
        past.last().map_or(self.initial_offset_seconds, |latest| latest.offset_seconds).into()
    }
}

/// Moves a time that lies after the end of the table back into it, by a multiple of 400 years.
fn fold_into_table(seconds: i128) -> i128 {
    let cycle_seconds = DAYS_PER_400_YEARS * SECONDS_PER_DAY;
    let last_cycle_start = i128::from(TABLE_END) - cycle_seconds;
    if seconds < last_cycle_start {
        return seconds;
    }
    last_cycle_start + (seconds - last_cycle_start) % cycle_seconds
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded_proptest_config(8))]

        #[test]
        fn the_offsets_are_those_of_the_zone_up_to_the_year_9000(
            instants in proptest::collection::vec(TABLE_START..222_000_000_000, 200),
        ) {
            let zone = TimeZone::posix("AEST-10AEDT,M10.1.0,M4.1.0/3").unwrap();
            let offsets = UtcOffsets::of_zone(&zone);
            for instant in instants {
                let expected = zone.to_offset(Timestamp::from_second(instant).unwrap()).seconds();
                prop_assert_eq!(offsets.at_instant(instant.into()), i128::from(expected));
            }
        }
    }
}
