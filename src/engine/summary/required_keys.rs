//! Works out which keys a summary must contain if its tree has a path that matches a pattern.

use itertools::Itertools;

use super::keys::{
    NGRAM_BYTES, NameHash, PER_DEPTH_FILTER_COUNT, SummaryKey, SummaryTag, TreeKind,
};
use crate::query::{OutlineStep, PathOutline, WILDCARD_BYTE};

const MAX_NGRAMS_PER_NAME: usize = 48;
/// The reason for skipping a node quotes at most this many characters of what the node lacks.
const MAX_QUOTED_CHARS: usize = 60;

/// A condition on the keys of a summary, built from AND and OR.
pub enum RequiredKeys {
    Key(SummaryKey),
    All(Vec<RequiredKeys>),
    Any(Vec<RequiredKeys>),
    /// The inner condition, with the reason to show if it is not met, such as `no name "x"`.
    Labelled(String, Box<RequiredKeys>),
}

impl RequiredKeys {
    /// The condition that every summary meets.
    pub const ALWAYS_MET: Self = Self::All(Vec::new());

    pub fn tag(tag: SummaryTag<'_>) -> Self {
        Self::Key(SummaryKey::tag(tag))
    }

    fn requiring_all_keys(keys: impl IntoIterator<Item = SummaryKey>) -> Self {
        Self::All(keys.into_iter().map(Self::Key).collect())
    }

    /// Attaches the reason `no NOUN "TEXT"`, which is shown if the condition is not met.
    pub fn with_unmet_reason(self, noun: &str, text: &[u8]) -> Self {
        let text = String::from_utf8_lossy(text).replace(char::from(WILDCARD_BYTE), "*");
        let quoted: String = text.chars().take(MAX_QUOTED_CHARS).collect();
        Self::Labelled(format!("no {noun} {quoted:?}"), Box::new(self))
    }

    /// Returns the keys that any path adds to a summary if it fits this outline, which is a
    /// pattern's literal text and wildcards, component by component.
    pub fn for_path_outline(tree: TreeKind, PathOutline(steps): &PathOutline) -> Self {
        let mut conditions =
            steps.iter().rev().map(|step| Self::for_name_pattern(tree, step)).collect_vec();
        // Between two `**`, each component of the pattern stands for exactly one level.
        for (index, run) in steps.split(|step| *step == OutlineStep::AnyLevels).enumerate() {
            conditions.extend(Self::for_sub_paths(tree, run));
            conditions.extend(Self::for_names_at_depths(tree, run, index == 0));
        }
        Self::All(conditions)
    }

    /// Requires one name. For a name with wildcards, it requires the suffix and the n-grams that are known.
    fn for_name_pattern(tree: TreeKind, step: &OutlineStep) -> Self {
        let OutlineStep::Name(name) = step else { return Self::ALWAYS_MET };
        let mut keys = Vec::new();
        if let Some(literal) = step.literal_name() {
            keys.push(SummaryKey::sub_path(tree, &[NameHash::new(literal)]));
        }
        if tree == TreeKind::Elements {
            return Self::requiring_all_keys(keys).with_unmet_reason("element", name);
        }
        let literal_end = name.rsplit(|&byte| byte == WILDCARD_BYTE).next().unwrap_or_default();
        if let Some(dot) = memchr::memrchr(b'.', literal_end) {
            keys.push(SummaryKey::tag(SummaryTag::Suffix(&literal_end[dot + 1..])));
        }
        let delimited = [b"/", &**name, b"/"].concat();
        let ngrams = delimited.windows(NGRAM_BYTES).filter(|ngram| !ngram.contains(&WILDCARD_BYTE));
        keys.extend(ngrams.take(MAX_NGRAMS_PER_NAME).map(SummaryKey::ngram));
        Self::requiring_all_keys(keys).with_unmet_reason("name", name)
    }

    /// Requires each sub-path of two and of three literal names in a run of pattern components
    /// without `**`.
    fn for_sub_paths(tree: TreeKind, run: &[OutlineStep]) -> impl Iterator<Item = Self> {
        let windows = [2, 3].into_iter().flat_map(|length| run.windows(length).enumerate());
        windows.filter_map(move |(start, steps)| {
            let names: Vec<&[u8]> =
                steps.iter().map(OutlineStep::literal_name).collect::<Option<_>>()?;
            let hashes = names.iter().map(|name| NameHash::new(name)).collect_vec();
            let key = SummaryKey::sub_path(tree, &hashes);
            let condition = if names.len() == 2 || tree != TreeKind::Files {
                Self::Key(key)
            } else if let Some(parent) = run[..start].last().and_then(OutlineStep::literal_name) {
                Self::Key(key.salted_with_parent_name(NameHash::new(parent)))
            } else {
                Self::Any(
                    (0..4)
                        .map(|quarter| Self::Key(key.in_quarter_of_hash_range(quarter)))
                        .collect(),
                )
            };
            Some(condition.with_unmet_reason("path", &names.join(&b'/')))
        })
    }

    /// Requires each literal name in a run of pattern components at its level. If the run does not
    /// start at the top of the tree, it requires only that the names are the right number of levels
    /// apart.
    fn for_names_at_depths(
        tree: TreeKind,
        run: &[OutlineStep],
        starts_at_top: bool,
    ) -> Option<Self> {
        let names: Vec<(NameHash, usize)> = run
            .iter()
            .zip(1..)
            .filter_map(|(step, level)| Some((NameHash::new(step.literal_name()?), level)))
            .collect();
        let min_name_count = if starts_at_top { 1 } else { 2 };
        if names.len() < min_name_count {
            return None;
        }
        let starting_below =
            |offset: usize| {
                Self::requiring_all_keys(names.iter().map(|&(name, level)| {
                    SummaryKey::for_name_at_depth(tree, offset + level, name)
                }))
            };
        let shown_names = run.iter().map(|step| step.literal_name().unwrap_or(b"*")).collect_vec();
        let shown_path = shown_names.join(&b'/');
        if starts_at_top {
            return Some(
                starting_below(0).with_unmet_reason("path", &[b"/", &*shown_path].concat()),
            );
        }
        let at_any_level = Self::Any((0..PER_DEPTH_FILTER_COUNT).map(starting_below).collect());
        Some(at_any_level.with_unmet_reason("path", &shown_path))
    }

    /// Returns the reason why the condition is not met, or `None` if it is met.
    pub fn unmet_reason(&self, has_key: &impl Fn(SummaryKey) -> bool) -> Option<&str> {
        match self {
            Self::Key(key) => (!has_key(*key)).then_some(""),
            Self::All(parts) => parts.iter().find_map(|part| part.unmet_reason(has_key)),
            Self::Any(alternatives) => {
                // They are tried from the last, so that the reason that remains is the first one's.
                let mut reason = "no match";
                for alternative in alternatives.iter().rev() {
                    reason = alternative.unmet_reason(has_key)?;
                }
                Some(reason)
            }
            Self::Labelled(reason, inner) => inner.unmet_reason(has_key).map(|_| &**reason),
        }
    }

    pub fn is_met(&self, has_key: &impl Fn(SummaryKey) -> bool) -> bool {
        self.unmet_reason(has_key).is_none()
    }

    pub fn is_always_met(&self) -> bool {
        self.is_met(&|_| false)
    }

    pub fn key_count(&self) -> usize {
        match self {
            Self::Key(_) => 1,
            Self::All(parts) | Self::Any(parts) => parts.iter().map(Self::key_count).sum(),
            Self::Labelled(_, inner) => inner.key_count(),
        }
    }
}
