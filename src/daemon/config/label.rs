//! Parses `--label KEY=VALUE`, with which an operator describes a node.

use std::str::FromStr;

const MAX_KEY_BYTES: usize = 63;
const MAX_VALUE_BYTES: usize = 253;

/// One label of a node, such as `rack=r12`.
#[derive(Clone, Debug, PartialEq)]
pub struct Label {
    pub key: String,
    pub value: String,
}

/// Why a label was refused. Each message says what to give instead.
#[derive(Debug, thiserror::Error, PartialEq)]
pub enum LabelError {
    #[error("write it as KEY=VALUE, such as rack=r12")]
    NoEqualsSign,
    #[error(
        "a key is 1 to {MAX_KEY_BYTES} ASCII letters, digits, dots, dashes, slashes and underscores"
    )]
    InvalidKey,
    #[error("a value is 1 to {MAX_VALUE_BYTES} bytes, with no control characters")]
    InvalidValue,
}

impl FromStr for Label {
    type Err = LabelError;

    fn from_str(text: &str) -> Result<Self, LabelError> {
        let (key, value) = text.split_once('=').ok_or(LabelError::NoEqualsSign)?;
        let key = key.trim();
        let value = value.trim();
        let is_key_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"._-/".contains(&byte);
        if !(1..=MAX_KEY_BYTES).contains(&key.len()) || !key.bytes().all(is_key_byte) {
            return Err(LabelError::InvalidKey);
        }
        if !(1..=MAX_VALUE_BYTES).contains(&value.len()) || value.contains(char::is_control) {
            return Err(LabelError::InvalidValue);
        }
        Ok(Self { key: key.into(), value: value.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_is_split_at_its_first_equals_sign() {
        let expected = Label { key: "team".into(), value: "a=b c".into() };
        assert_eq!("team = a=b c".parse(), Ok(expected));
    }

    #[test]
    fn a_label_needs_a_plain_key_and_a_printable_value() {
        assert_eq!("rack".parse::<Label>(), Err(LabelError::NoEqualsSign));
        assert_eq!("=r12".parse::<Label>(), Err(LabelError::InvalidKey));
        assert_eq!("a,b=r12".parse::<Label>(), Err(LabelError::InvalidKey));
        assert_eq!("rack=".parse::<Label>(), Err(LabelError::InvalidValue));
        assert_eq!("rack=\x1b[2J".parse::<Label>(), Err(LabelError::InvalidValue));
    }
}
