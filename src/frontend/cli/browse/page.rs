//! The state of one screen: what has been loaded for it, in which order, and where its cursor is.

use super::listing::{Listing, Row, Subject};
use super::order::Order;
use super::place::{Place, View};
use super::settings::{LoadOptions, Settings};

/// Identifies a row from one listing of a page to the next.
#[derive(PartialEq)]
struct RowKey {
    label: Vec<u8>,
    node: Option<String>,
}

pub struct Page {
    pub place: Place,
    /// The latest estimate or answer. It stays on the screen while a newer one is loaded.
    pub listing: Option<Listing>,
    /// The options with which `listing` was loaded.
    pub listing_options: Option<LoadOptions>,
    /// The reason that the last load failed, if it did.
    pub error: Option<String>,
    /// The options of the last load that ran to its end, with an answer or with an error.
    finished_options: Option<LoadOptions>,
    /// Whether an answer has had too many rows. From then on, each order is loaded separately.
    has_been_cut: bool,
    /// The indexes of the listing's rows that are shown, in the order in which they are shown.
    shown_row_indexes: Vec<usize>,
    cursor: usize,
    first_row_in_window: usize,
    /// The row that the user has chosen. The cursor follows it when the rows are sorted anew.
    chosen_row: Option<RowKey>,
}

impl Page {
    pub fn new(place: Place) -> Self {
        Self {
            place,
            listing: None,
            listing_options: None,
            error: None,
            finished_options: None,
            has_been_cut: false,
            shown_row_indexes: Vec::new(),
            cursor: 0,
            first_row_in_window: 0,
            chosen_row: None,
        }
    }

    /// Returns a page whose cursor will be on the row with this name, once that is loaded.
    pub fn with_cursor_on(place: Place, label: &[u8]) -> Self {
        let chosen_row = Some(RowKey { label: label.to_vec(), node: None });
        Self { chosen_row, ..Self::new(place) }
    }

    /// Returns the options with which the page must be loaded, or `None` if it is up to date.
    ///
    /// A setting that makes no difference to this page gets a fixed value, so that changing it
    /// does not load the page again.
    pub fn pending_load(&self, settings: &Settings) -> Option<LoadOptions> {
        let has_file_sizes = !matches!(self.place, Place::Disks | Place::DiskCauses(_));
        let can_have_mtimes = self.place.view().is_some() && !self.place.shows_growth();
        let has_mtimes = self.listing_options.is_some_and(|options| options.needs_mtimes);
        let options = LoadOptions {
            uses_apparent_size: has_file_sizes && settings.uses_apparent_size,
            needs_mtimes: can_have_mtimes && (has_mtimes || settings.has_mtime_column()),
            growth_period: self.place.shows_growth().then(|| settings.growth_period()),
            order: if self.has_been_cut { settings.order } else { Order::LARGEST_FIRST },
        };
        (self.finished_options != Some(options)).then_some(options)
    }

    pub fn has_finished_loading(&self) -> bool {
        self.finished_options.is_some()
    }

    /// Makes the page load again.
    pub fn mark_stale(&mut self) {
        self.finished_options = None;
        self.error = None;
    }

    /// Shows a listing that a later one will replace.
    pub fn show_estimate(&mut self, listing: Listing, options: LoadOptions, settings: &Settings) {
        self.mark_stale();
        self.listing = Some(listing);
        self.listing_options = Some(options);
        self.arrange_rows(settings);
    }

    pub fn show_answer(&mut self, listing: Listing, options: LoadOptions, settings: &Settings) {
        self.has_been_cut |= listing.is_cut;
        self.show_estimate(listing, options, settings);
        self.finished_options = Some(options);
    }

    /// Shows an error in place of the rows, which could no longer be vouched for.
    pub fn show_error(&mut self, error: String, options: LoadOptions) {
        self.error = Some(error);
        self.finished_options = Some(options);
        self.shown_row_indexes.clear();
    }

    /// Decides which rows are shown and in which order, and keeps the cursor on the chosen row.
    pub fn arrange_rows(&mut self, settings: &Settings) {
        let (Some(listing), None) = (&self.listing, &self.error) else { return };
        let rows = &listing.rows;
        let lists_names = matches!(self.place.view(), Some(View::Directory | View::Growth));
        let hides_dot_files = lists_names && !settings.shows_hidden;
        let is_shown = |&index: &usize| !(hides_dot_files && rows[index].label.starts_with(b"."));
        let section_of = |row: &Row| match row.subject {
            Subject::WholeSelection => 0,
            // A node that did not answer comes first, so that it cannot be overlooked.
            Subject::Node if row.usage.bytes.is_none() => 1,
            Subject::Directory(_) if settings.lists_directories_first => 2,
            _ => 3,
        };
        let mut indexes: Vec<usize> = (0..rows.len()).filter(is_shown).collect();
        indexes.sort_by(|&a, &b| {
            let by_section = section_of(&rows[a]).cmp(&section_of(&rows[b]));
            by_section.then_with(|| settings.order.compare(&rows[a], &rows[b]))
        });

        let position = match &self.chosen_row {
            Some(key) => indexes
                .iter()
                .position(|&index| rows[index].label == key.label && rows[index].node == key.node),
            // On the list of disks the cursor starts on the fullest one, and elsewhere at the top.
            None => indexes
                .iter()
                .position(|&index| matches!(rows[index].subject, Subject::Disk(_)))
                .or(Some(0)),
        };
        self.cursor = position.unwrap_or(self.cursor).min(indexes.len().saturating_sub(1));
        self.shown_row_indexes = indexes;
    }

    pub fn shown_row_count(&self) -> usize {
        self.shown_row_indexes.len()
    }

    /// Returns the row that is shown at this position, counted from the top of the list.
    pub fn row_at(&self, position: usize) -> Option<&Row> {
        self.listing.as_ref()?.rows.get(*self.shown_row_indexes.get(position)?)
    }

    pub fn cursor(&self) -> usize {
        self.cursor
    }

    pub fn row_at_cursor(&self) -> Option<&Row> {
        self.row_at(self.cursor)
    }

    /// Moves the cursor down, or up if `rows` is negative, and stops at the ends of the list.
    pub fn move_cursor(&mut self, rows: isize) {
        let last = self.shown_row_count().saturating_sub(1);
        self.cursor = self.cursor.saturating_add_signed(rows).min(last);
        self.choose_row_at_cursor();
    }

    /// Makes the cursor stay on its present row, wherever later listings put that row.
    pub fn choose_row_at_cursor(&mut self) {
        if let Some(row) = self.row_at_cursor() {
            self.chosen_row = Some(RowKey { label: row.label.clone(), node: row.node.clone() });
        }
    }

    /// Scrolls as little as is needed to show the cursor in a window of this height, and returns
    /// the position of the window's first row.
    pub fn scroll_to_cursor(&mut self, height: usize) -> usize {
        let earliest = (self.cursor + 1).saturating_sub(height.max(1));
        let latest = self.cursor.min(self.shown_row_count().saturating_sub(height));
        self.first_row_in_window = self.first_row_in_window.min(latest).max(earliest);
        self.first_row_in_window
    }
}
