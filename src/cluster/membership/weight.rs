//! Parses and prints the weight of a node, which sets its share of the stored objects.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A node's share of the stored objects, where a weight of 1 stands for 1 TB. It is held as a whole
/// number of millionths, so that every CPU computes the same placement from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Weight(pub u64);

const MILLIONTHS_PER_UNIT: f64 = 1e6;
const MIN_NONZERO_WEIGHT: f64 = 1.0 / MILLIONTHS_PER_UNIT;
const MAX_WEIGHT: f64 = 1e9;

/// Text that is not a valid node weight.
#[derive(Debug, thiserror::Error)]
#[error("'{0}' is not a weight; give 0, or a decimal from 0.000001 to {MAX_WEIGHT}, such as 2.5")]
pub struct InvalidWeight(String);

impl Weight {
    pub const ONE: Self = Self(MILLIONTHS_PER_UNIT as u64);

    pub fn from_capacity_bytes(bytes: u64) -> Self {
        Self(bytes.div_ceil(1_000_000))
    }

    pub fn as_f64(self) -> f64 {
        self.0 as f64 / MILLIONTHS_PER_UNIT
    }
}

impl FromStr for Weight {
    type Err = InvalidWeight;

    fn from_str(text: &str) -> Result<Self, InvalidWeight> {
        match text.trim().parse::<f64>() {
            Ok(weight) if weight == 0.0 || (MIN_NONZERO_WEIGHT..=MAX_WEIGHT).contains(&weight) => {
                Ok(Self((weight * MILLIONTHS_PER_UNIT).round() as u64))
            }
            _ => Err(InvalidWeight(text.into())),
        }
    }
}

impl fmt::Display for Weight {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_f64().fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_weight_is_any_decimal_from_zero() {
        for text in ["0", "0.01", "2.5", "1000"] {
            assert_eq!(text.parse::<Weight>().unwrap().to_string(), text);
        }
        for text in ["-1", "NaN", "inf", "1,5", "2TB", "1e-9", ""] {
            assert!(text.parse::<Weight>().is_err(), "{text}");
        }
    }
}
