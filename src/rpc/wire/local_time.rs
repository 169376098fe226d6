//! Converts a function that depends on a time zone, with that zone's rules, to and from protobuf.

use super::{EnumWireNames, proto};
use crate::query::{LocalTimeFunction, LocalTimeOperation, OffsetTransition, TimeUnit, UtcOffsets};
use crate::rpc::error::{RpcError, malformed};

const TIME_UNIT_NAMES: EnumWireNames<TimeUnit> = EnumWireNames("unit of time", &TimeUnit::NAMES);

pub fn encode_local_time_function(function: &LocalTimeFunction) -> proto::LocalTimeFunction {
    let truncation_unit = match function.operation {
        LocalTimeOperation::Truncate(unit) => Some(TIME_UNIT_NAMES.encode(unit)),
        LocalTimeOperation::Format => None,
    };
    let mut message = proto::LocalTimeFunction {
        truncation_unit,
        initial_offset: function.zone.initial_offset_seconds,
        ..Default::default()
    };
    let mut previous_seconds = 0;
    for transition in &function.zone.transitions {
        message.transition_intervals.push(transition.unix_seconds - previous_seconds);
        message.transition_offsets.push(transition.offset_seconds);
        previous_seconds = transition.unix_seconds;
    }
    message
}

pub fn decode_local_time_function(
    message: proto::LocalTimeFunction,
) -> Result<LocalTimeFunction, RpcError> {
    let invalid_zone = || malformed("the rules of a time zone");
    let operation = match &message.truncation_unit {
        Some(name) => LocalTimeOperation::Truncate(TIME_UNIT_NAMES.decode(name)?),
        None => LocalTimeOperation::Format,
    };
    let is_in_order = message.transition_intervals.iter().skip(1).all(|&interval| interval >= 0);
    if !is_in_order || message.transition_intervals.len() != message.transition_offsets.len() {
        return Err(invalid_zone());
    }
    let mut transitions = Vec::new();
    let mut unix_seconds = 0_i64;
    for (interval, offset_seconds) in
        std::iter::zip(message.transition_intervals, message.transition_offsets)
    {
        unix_seconds = unix_seconds.checked_add(interval).ok_or_else(invalid_zone)?;
        transitions.push(OffsetTransition { unix_seconds, offset_seconds });
    }
    let zone = UtcOffsets { initial_offset_seconds: message.initial_offset, transitions };
    Ok(LocalTimeFunction { operation, zone: zone.into() })
}
