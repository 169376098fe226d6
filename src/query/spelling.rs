//! Suggests the name that a user probably meant, for "did you mean" messages.

/// Returns the candidate that is closest to `typed`. One that ends with `typed` is preferred, and
/// then the one at the smallest edit distance.
pub fn closest_match<'a>(
    typed: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let typed: String = typed.to_lowercase().chars().take(64).collect();
    candidates.into_iter().min_by_key(|candidate| {
        let edits = strsim::damerau_levenshtein(&typed, candidate);
        let resemblance = strsim::jaro_winkler(&typed, candidate);
        let is_suffix = typed.len() >= 3 && candidate.ends_with(&typed);
        (!is_suffix, edits, -(resemblance * 1000.0) as i32)
    })
}
