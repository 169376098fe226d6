//! The keys that a summary must hold, if anything in it is to match.

use itertools::Itertools;

use super::keys::{LEVEL_FILTER_COUNT, NGRAM_BYTES, NameHash};
use super::{SummaryKey, SummaryTag, TreeKind};
use crate::query::{OutlineStep, PathOutline, WILDCARD_BYTE};

/// The most parts of one name that are looked up.
const MAX_NGRAMS_PER_NAME: usize = 48;
/// The most characters of a name that a reason quotes.
const MAX_QUOTED_CHARS: usize = 60;

pub enum RequiredKeys {
    Key(SummaryKey),
    All(Vec<RequiredKeys>),
    Any(Vec<RequiredKeys>),
    /// With what to say is lacking.
    Labelled(String, Box<RequiredKeys>),
}

impl RequiredKeys {
    pub const NOTHING: Self = Self::All(Vec::new());

    pub fn tag(tag: SummaryTag<'_>) -> Self {
        Self::Key(SummaryKey::tag(tag))
    }

    pub fn labelled(self, what: &str, text: &[u8]) -> Self {
        let text = String::from_utf8_lossy(text).replace(char::from(WILDCARD_BYTE), "*");
        let shown: String = text.chars().take(MAX_QUOTED_CHARS).collect();
        Self::Labelled(format!("no {what} {shown:?}"), Box::new(self))
    }

    pub fn of_outline(bank: TreeKind, PathOutline(steps): &PathOutline) -> Self {
        let mut needs: Vec<Self> =
            steps.iter().rev().map(|step| Self::of_name(bank, step)).collect();
        for (at, stretch) in steps.split(|step| *step == OutlineStep::AnyLevels).enumerate() {
            needs.extend(Self::of_depth(bank, stretch));
            needs.extend(Self::of_breadth(bank, stretch, at == 0));
        }
        Self::All(needs)
    }

    fn of_name(bank: TreeKind, step: &OutlineStep) -> Self {
        let OutlineStep::Name(name) = step else { return Self::NOTHING };
        let whole =
            step.literal_name().map(|name| SummaryKey::sub_path(bank, &[NameHash::new(name)]));
        let mut keys = Vec::from_iter(whole);
        if bank == TreeKind::Files {
            let end = name.rsplit(|&byte| byte == WILDCARD_BYTE).next().unwrap_or_default();
            keys.extend(
                memchr::memrchr(b'.', end)
                    .map(|dot| SummaryKey::tag(SummaryTag::Suffix(&end[dot + 1..]))),
            );
            let marked = [b"/", &**name, b"/"].concat();
            let grams = marked.windows(NGRAM_BYTES).filter(|gram| !gram.contains(&WILDCARD_BYTE));
            keys.extend(grams.take(MAX_NGRAMS_PER_NAME).map(SummaryKey::ngram));
        }
        let what = if bank == TreeKind::Files { "name" } else { "element" };
        Self::All(keys.into_iter().map(Self::Key).collect()).labelled(what, name)
    }

    /// Each sub-path of two and of three names.
    fn of_depth(bank: TreeKind, stretch: &[OutlineStep]) -> impl Iterator<Item = Self> {
        let places = [2, 3].into_iter().flat_map(|length| stretch.windows(length).enumerate());
        places.filter_map(move |(at, steps)| {
            let wholes: Vec<&[u8]> =
                steps.iter().map(OutlineStep::literal_name).collect::<Option<_>>()?;
            let names: Vec<NameHash> = wholes.iter().map(|name| NameHash::new(name)).collect();
            let key = SummaryKey::sub_path(bank, &names);
            let need = match stretch[..at].last().and_then(OutlineStep::literal_name) {
                _ if names.len() == 2 || bank != TreeKind::Files => Self::Key(key),
                Some(above) => Self::Key(key.under_parent(NameHash::new(above))),
                None => {
                    Self::Any((0..4).map(|quarter| Self::Key(key.in_quarter(quarter))).collect())
                }
            };
            Some(need.labelled("path", &wholes.join(&b'/')))
        })
    }

    /// Each name at its level or, where the stretch may begin at any, at its distance from the others.
    fn of_breadth(bank: TreeKind, stretch: &[OutlineStep], is_at_top: bool) -> Option<Self> {
        let wholes =
            stretch.iter().zip(1..).filter_map(|(step, level)| Some((step.literal_name()?, level)));
        let names: Vec<(NameHash, usize)> =
            wholes.map(|(name, level)| (NameHash::new(name), level)).collect();
        if names.len() < if is_at_top { 1 } else { 2 } {
            return None;
        }
        let below = |above: usize| {
            let keys =
                names.iter().map(|&(name, level)| SummaryKey::level(bank, above + level, name));
            Self::All(keys.map(Self::Key).collect())
        };
        let shown = stretch
            .iter()
            .map(|step| step.literal_name().unwrap_or(b"*"))
            .collect_vec()
            .join(&b'/');
        Some(match is_at_top {
            true => below(0).labelled("path", &[b"/", &*shown].concat()),
            false => {
                Self::Any((0..LEVEL_FILTER_COUNT).map(below).collect()).labelled("path", &shown)
            }
        })
    }

    /// What is lacking, if the need is not met.
    pub fn missing_reason(&self, holds: &impl Fn(SummaryKey) -> bool) -> Option<&str> {
        match self {
            Self::Key(key) => (!holds(*key)).then_some(""),
            Self::All(parts) => parts.iter().find_map(|part| part.missing_reason(holds)),
            Self::Any(parts) => {
                parts.iter().rev().try_fold("no match", |_, part| part.missing_reason(holds))
            }
            Self::Labelled(reason, need) => need.missing_reason(holds).map(|_| &**reason),
        }
    }

    pub fn is_always_met(&self) -> bool {
        self.missing_reason(&|_| false).is_none()
    }

    pub fn key_count(&self) -> usize {
        match self {
            Self::Key(_) => 1,
            Self::All(parts) | Self::Any(parts) => parts.iter().map(Self::key_count).sum(),
            Self::Labelled(_, need) => need.key_count(),
        }
    }
}
