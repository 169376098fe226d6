//! The keys that a summary must hold, if anything in it is to match.

use itertools::Itertools;

use super::keys::{GRAM, LEVELS, Name};
use super::{Bank, Key, Tag};
use crate::query::{GAP, Outline, Step};

/// The most parts of one name that are looked up.
const MOST_GRAMS: usize = 48;
/// The most characters of a name that a reason quotes.
const MOST_QUOTED: usize = 60;

pub enum Need {
    Key(Key),
    All(Vec<Need>),
    Any(Vec<Need>),
    /// With what to say is lacking.
    Called(String, Box<Need>),
}

impl Need {
    pub const NOTHING: Self = Self::All(Vec::new());

    pub fn tag(tag: Tag<'_>) -> Self {
        Self::Key(Key::tag(tag))
    }

    pub fn called(self, what: &str, text: &[u8]) -> Self {
        let text = String::from_utf8_lossy(text).replace(char::from(GAP), "*");
        let shown: String = text.chars().take(MOST_QUOTED).collect();
        Self::Called(format!("no {what} {shown:?}"), Box::new(self))
    }

    pub fn of_outline(bank: Bank, Outline(steps): &Outline) -> Self {
        let mut needs: Vec<Self> =
            steps.iter().rev().map(|step| Self::of_name(bank, step)).collect();
        for (at, stretch) in steps.split(|step| *step == Step::AnyLevels).enumerate() {
            needs.extend(Self::of_depth(bank, stretch));
            needs.extend(Self::of_breadth(bank, stretch, at == 0));
        }
        Self::All(needs)
    }

    fn of_name(bank: Bank, step: &Step) -> Self {
        let Step::Name(name) = step else { return Self::NOTHING };
        let whole = step.whole().map(|name| Key::sub_path(bank, &[Name::new(name)]));
        let mut keys = Vec::from_iter(whole);
        if bank == Bank::Files {
            let end = name.rsplit(|&byte| byte == GAP).next().unwrap_or_default();
            keys.extend(
                memchr::memrchr(b'.', end).map(|dot| Key::tag(Tag::Suffix(&end[dot + 1..]))),
            );
            let marked = [b"/", &**name, b"/"].concat();
            let grams = marked.windows(GRAM).filter(|gram| !gram.contains(&GAP));
            keys.extend(grams.take(MOST_GRAMS).map(Key::gram));
        }
        let what = if bank == Bank::Files { "name" } else { "element" };
        Self::All(keys.into_iter().map(Self::Key).collect()).called(what, name)
    }

    /// Each sub-path of two and of three names.
    fn of_depth(bank: Bank, stretch: &[Step]) -> impl Iterator<Item = Self> {
        let places = [2, 3].into_iter().flat_map(|length| stretch.windows(length).enumerate());
        places.filter_map(move |(at, steps)| {
            let wholes: Vec<&[u8]> = steps.iter().map(Step::whole).collect::<Option<_>>()?;
            let names: Vec<Name> = wholes.iter().map(|name| Name::new(name)).collect();
            let key = Key::sub_path(bank, &names);
            let need = match stretch[..at].last().and_then(Step::whole) {
                _ if names.len() == 2 || bank != Bank::Files => Self::Key(key),
                Some(above) => Self::Key(key.below(Name::new(above))),
                None => {
                    Self::Any((0..4).map(|quarter| Self::Key(key.in_quarter(quarter))).collect())
                }
            };
            Some(need.called("path", &wholes.join(&b'/')))
        })
    }

    /// Each name at its level or, where the stretch may begin at any, at its distance from the others.
    fn of_breadth(bank: Bank, stretch: &[Step], is_at_top: bool) -> Option<Self> {
        let wholes =
            stretch.iter().zip(1..).filter_map(|(step, level)| Some((step.whole()?, level)));
        let names: Vec<(Name, usize)> =
            wholes.map(|(name, level)| (Name::new(name), level)).collect();
        if names.len() < if is_at_top { 1 } else { 2 } {
            return None;
        }
        let below = |above: usize| {
            let keys = names.iter().map(|&(name, level)| Key::level(bank, above + level, name));
            Self::All(keys.map(Self::Key).collect())
        };
        let shown =
            stretch.iter().map(|step| step.whole().unwrap_or(b"*")).collect_vec().join(&b'/');
        Some(match is_at_top {
            true => below(0).called("path", &[b"/", &*shown].concat()),
            false => Self::Any((0..LEVELS).map(below).collect()).called("path", &shown),
        })
    }

    /// What is lacking, if the need is not met.
    pub fn lack(&self, holds: &impl Fn(Key) -> bool) -> Option<&str> {
        match self {
            Self::Key(key) => (!holds(*key)).then_some(""),
            Self::All(parts) => parts.iter().find_map(|part| part.lack(holds)),
            Self::Any(parts) => parts.iter().rev().try_fold("no match", |_, part| part.lack(holds)),
            Self::Called(reason, need) => need.lack(holds).map(|_| &**reason),
        }
    }

    pub fn is_always_met(&self) -> bool {
        self.lack(&|_| false).is_none()
    }

    pub fn keys(&self) -> usize {
        match self {
            Self::Key(_) => 1,
            Self::All(parts) | Self::Any(parts) => parts.iter().map(Self::keys).sum(),
            Self::Called(_, need) => need.keys(),
        }
    }
}
