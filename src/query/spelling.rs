//! Suggests the name that a user probably meant.

/// The candidate that the fewest edits turn `typed` into.
pub fn nearest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed: String = typed.to_lowercase().chars().take(64).collect();
    candidates.into_iter().min_by_key(|candidate| {
        let edits = strsim::damerau_levenshtein(&typed, candidate);
        let resemblance = strsim::jaro_winkler(&typed, candidate);
        (edits, -(resemblance * 1000.0) as i32)
    })
}
