//! The choices that the user toggles with single keys, and that hold for every screen.

use std::time::Duration;

use super::order::{Order, SortColumn};
use crate::query::shorthand::SizeMeasure;

/// The periods over which growth can be shown, each with its length in hours and its name.
const GROWTH_PERIODS: [(u64, &str); 4] =
    [(24, "day"), (7 * 24, "7 days"), (30 * 24, "30 days"), (1, "hour")];

pub struct Settings {
    pub order: Order,
    pub lists_directories_first: bool,
    pub uses_apparent_size: bool,
    pub shows_file_counts: bool,
    pub shows_mtimes: bool,
    /// Whether names that begin with a dot are listed. The totals include them either way.
    pub shows_hidden: bool,
    pub share_style: ShareStyle,
    growth_period_index: usize,
}

impl Settings {
    pub fn new(uses_apparent_size: bool) -> Self {
        Self {
            order: Order::LARGEST_FIRST,
            lists_directories_first: false,
            uses_apparent_size,
            shows_file_counts: false,
            shows_mtimes: false,
            shows_hidden: true,
            share_style: ShareStyle::Graph,
            growth_period_index: 0,
        }
    }

    /// Returns whether file counts have a column, as they do whenever the rows are sorted by them.
    pub fn has_file_count_column(&self) -> bool {
        self.shows_file_counts || self.order.column == SortColumn::Files
    }

    /// Returns whether times have a column, as they do whenever the rows are sorted by them.
    pub fn has_mtime_column(&self) -> bool {
        self.shows_mtimes || self.order.column == SortColumn::Mtime
    }

    pub fn growth_period(&self) -> Duration {
        let (hours, _) = GROWTH_PERIODS[self.growth_period_index];
        Duration::from_secs(hours * 3600)
    }

    /// Returns the words that follow "the last", such as "7 days".
    pub fn growth_period_name(&self) -> &'static str {
        let (_, name) = GROWTH_PERIODS[self.growth_period_index];
        name
    }

    pub fn choose_next_growth_period(&mut self) {
        self.growth_period_index = (self.growth_period_index + 1) % GROWTH_PERIODS.len();
    }
}

/// How a row's share of the total is shown.
#[derive(Clone, Copy, PartialEq)]
pub enum ShareStyle {
    Graph,
    Percent,
    Both,
    Neither,
}

impl ShareStyle {
    pub fn next(self) -> Self {
        match self {
            Self::Graph => Self::Percent,
            Self::Percent => Self::Both,
            Self::Both => Self::Neither,
            Self::Neither => Self::Graph,
        }
    }
}

/// Those settings that change the plans of a screen, and not only how it is drawn.
#[derive(Clone, Copy, PartialEq)]
pub struct LoadOptions {
    pub uses_apparent_size: bool,
    /// Whether each total needs its latest modification time, which takes a slower plan.
    pub needs_mtimes: bool,
    /// The period to look back over, if the screen shows growth.
    pub growth_period: Option<Duration>,
    /// The order that decides which rows are kept if there are too many.
    pub order: Order,
}

impl LoadOptions {
    pub fn size_measure(self) -> SizeMeasure {
        if self.uses_apparent_size { SizeMeasure::Apparent } else { SizeMeasure::Allocated }
    }
}
