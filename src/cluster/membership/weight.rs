//! A node's share of stored objects.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// In millionths, so that every CPU agrees on it. 1 stands for 1 TB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Weight(pub u64);

const MILLIONTHS_PER_UNIT: f64 = 1e6;
const MAX_WEIGHT: f64 = 1e9;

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
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().parse::<f64>() {
            Ok(weight)
                if weight == 0.0 || (1.0 / MILLIONTHS_PER_UNIT..=MAX_WEIGHT).contains(&weight) =>
            {
                Ok(Self((weight * MILLIONTHS_PER_UNIT).round() as u64))
            }
            _ => Err(format!(
                "'{text}' is not a weight; give 0, or a decimal from 0.000001 to {MAX_WEIGHT}, such as 2.5"
            )),
        }
    }
}

impl fmt::Display for Weight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_f64().fmt(f)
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
