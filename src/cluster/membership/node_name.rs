//! Decides which strings may be the name of a node.

const MAX_NAME_BYTES: usize = 253;

/// A string that may not be the name of a node.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} cannot be a node's name; use up to {MAX_NAME_BYTES} letters, digits, dots, dashes and underscores, starting with a letter or digit"
)]
pub struct InvalidNodeName(String);

/// Checks that a name is safe on a terminal, and cannot be taken for a path or a flag when it is
/// written as `node:path`.
pub fn validate_node_name(name: &str) -> Result<(), InvalidNodeName> {
    let is_allowed = |character: char| character.is_alphanumeric() || "._-".contains(character);
    let is_valid = name.len() <= MAX_NAME_BYTES
        && name.starts_with(char::is_alphanumeric)
        && name.chars().all(is_allowed);
    if is_valid { Ok(()) } else { Err(InvalidNodeName(name.into())) }
}
