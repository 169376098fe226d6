//! The state of the whole browser, and the ways to move from one screen to another.
//!
//! Nothing here does any I/O. The event loop asks the state what it needs, and loads that.

use super::listing::{Listing, Row, RowFlag, Subject};
use super::page::Page;
use super::place::{Disk, Place, Selection, View};
use super::settings::{LoadOptions, Settings};
use crate::base::path;

/// What the keyboard is working on.
#[derive(PartialEq)]
pub enum Focus {
    List,
    /// The search prompt, with the text that has been typed so far.
    SearchPrompt(String),
    Popup {
        kind: PopupKind,
        first_line: usize,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum PopupKind {
    Help,
    /// The details of the row at the cursor.
    Info,
    /// The nodes, directories and mounts that the screen leaves out.
    Missing,
}

/// One step of the way that the user has come.
struct Level {
    page: Page,
    /// The other views of the same files that the user has looked at.
    other_views: Vec<Page>,
    /// Whether the totals of the levels above leave this one out, as they do a mount.
    is_separate_tree: bool,
    /// Whether the level's first screen has been read, or the user has moved on from it.
    is_past_first_load: bool,
    /// The disk through which the user came here, if any.
    disk: Option<Disk>,
}

impl Level {
    fn new(page: Page) -> Self {
        Self {
            page,
            other_views: Vec::new(),
            is_separate_tree: false,
            is_past_first_load: false,
            disk: None,
        }
    }
}

pub struct Browser {
    current: Level,
    /// The levels to go back to, with the nearest last.
    earlier_levels: Vec<Level>,
    pub settings: Settings,
    pub focus: Focus,
    /// A reply to the last key, which the next key clears.
    pub message: Option<&'static str>,
    /// Whether the browser reads this machine directly, with no node.
    pub is_local: bool,
    /// How many rows the list had room for when it was last drawn.
    pub list_height: usize,
}

impl Browser {
    pub fn new(start: Place, settings: Settings, is_local: bool) -> Self {
        Self {
            current: Level::new(Page::new(start)),
            earlier_levels: Vec::new(),
            settings,
            focus: Focus::List,
            message: None,
            is_local,
            list_height: 1,
        }
    }

    pub fn page(&self) -> &Page {
        &self.current.page
    }

    pub fn page_mut(&mut self) -> &mut Page {
        &mut self.current.page
    }

    pub fn change_settings(&mut self, change: impl FnOnce(&mut Settings)) {
        change(&mut self.settings);
        self.arrange_rows();
    }

    fn arrange_rows(&mut self) {
        self.current.page.arrange_rows(&self.settings);
    }

    /// Returns the files that the current screen covers, if that is known.
    pub fn selection(&self) -> Option<Selection> {
        let loaded = || self.page().listing.as_ref()?.selection.clone();
        match &self.page().place {
            Place::Usage { selection, .. } | Place::Search { selection, .. } => {
                Some(selection.clone())
            }
            // The roots can be browsed even if the disks cannot be listed.
            Place::Disks if !self.is_local => Some(Selection::default()),
            Place::Disks | Place::DiskRoots(_) | Place::DiskCauses(_) => loaded(),
        }
    }

    /// Returns the top directory of each tree that the user is in, unless its first screen is still
    /// being read.
    pub fn entered_tree_tops(&self) -> Vec<&[u8]> {
        let mut tops: Vec<&[u8]> = Vec::new();
        for level in self.earlier_levels.iter().chain([&self.current]) {
            if let Place::Usage { selection, .. } = &level.page.place
                && level.is_past_first_load
                && let Some(dir) = selection.single_path()
                && (level.is_separate_tree || !tops.iter().any(|top| path::is_within(dir, top)))
            {
                tops.push(dir);
            }
        }
        tops
    }

    /// Shows the final listing of the current screen.
    pub fn show_answer(&mut self, listing: Listing, options: LoadOptions) {
        self.current.page.show_answer(listing, options, &self.settings);
        self.current.is_past_first_load = true;
    }

    pub fn show_estimate(&mut self, listing: Listing, options: LoadOptions) {
        self.current.page.show_estimate(listing, options, &self.settings);
    }

    fn go_to(&mut self, page: Page) {
        self.current.page.choose_row_at_cursor();
        self.current.is_past_first_load = true;
        let disk = self.current.disk.clone().filter(|_| page.place != Place::Disks);
        let left = std::mem::replace(&mut self.current, Level { disk, ..Level::new(page) });
        self.earlier_levels.push(left);
    }

    /// Returns the disk at the cursor, or else the one that the user is in.
    fn chosen_disk(&self) -> Option<Disk> {
        match self.page().row_at_cursor().map(|row| &row.subject) {
            Some(Subject::Disk(disk)) => Some(Disk::clone(disk)),
            _ => self.current.disk.clone(),
        }
    }

    pub fn go_back(&mut self) {
        match self.earlier_levels.pop() {
            Some(level) => {
                self.current = level;
                self.arrange_rows();
            }
            None if self.page().place == Place::Disks => {}
            None => self.message = Some("You started here. Press D for the disks, or q to quit."),
        }
    }

    /// Returns to the list of disks, or opens it if the user has not come from there.
    pub fn go_to_disks(&mut self) {
        let is_disks = |level: &Level| level.page.place == Place::Disks;
        if let Some(position) = self.earlier_levels.iter().position(is_disks) {
            self.earlier_levels.truncate(position + 1);
            self.go_back();
        } else if !is_disks(&self.current) {
            self.go_to(Page::new(Place::Disks));
        }
    }

    /// Returns the files that a row of the current screen stands for.
    fn selection_of(&self, row: &Row) -> Option<Selection> {
        row.narrow(self.page().listing.as_ref()?.selection.as_ref()?)
    }

    /// Goes into the row at the cursor. A row with nothing in it shows its details instead.
    pub fn open_row(&mut self) {
        let Some(row) = self.page().row_at_cursor() else { return };
        let place = &self.page().place;
        let is_separate_tree = row.flag == Some(RowFlag::NotEntered);
        let by_directory = |selection| Place::Usage { selection, view: View::Directory };
        let page = match (&row.subject, self.selection_of(row)) {
            (Subject::Disk(disk), _) if self.is_local => {
                Page::new(by_directory(Selection::default().with_path(&disk.mount)))
            }
            (Subject::Disk(disk), _) => Page::new(Place::DiskRoots(*disk.clone())),
            (Subject::File(file), Some(selection)) if matches!(place, Place::Search { .. }) => {
                let parent = selection.with_path(path::ancestor(&file.path, 1));
                let name = &file.path[path::file_name_offset(&file.path)..];
                Page::with_cursor_on(by_directory(parent), name)
            }
            (Subject::File(_), _) | (_, None) => return self.open_popup(PopupKind::Info),
            (_, Some(selection)) if place.shows_growth() => {
                Page::new(Place::Usage { selection, view: View::Growth })
            }
            (_, Some(selection)) => Page::new(by_directory(selection)),
        };
        // A mount within a directory is another disk.
        let leaves_disk = is_separate_tree && place.view().is_some();
        let disk = if leaves_disk { None } else { self.chosen_disk() };
        self.go_to(page);
        self.current.is_separate_tree = is_separate_tree;
        self.current.disk = disk;
    }

    /// Shows how much of the row at the cursor is on each node.
    pub fn split_row_by_node(&mut self) {
        let Some(row) = self.page().row_at_cursor() else { return };
        let Some(selection) = self.selection_of(row) else {
            self.message = Some(match row.subject {
                Subject::Remainder => "Only a directory's growth can be split by node.",
                _ => "A disk is listed under one node, so there is nothing to split.",
            });
            return;
        };
        let view = if self.page().place.shows_growth() { View::GrowthByNode } else { View::Node };
        self.go_to(Page::new(Place::Usage { selection, view }));
    }

    /// Shows the same files in another view.
    pub fn switch_view(&mut self, view: View) {
        let Some(selection) = self.selection() else {
            self.message = Some("There are no files here to divide. Go back, or open a row.");
            return;
        };
        let place = Place::Usage { selection, view };
        if self.page().place.view().is_none() {
            return self.go_to(Page::new(place));
        }
        if self.page().place == place {
            return;
        }
        let Level { page, other_views, .. } = &mut self.current;
        let next = match other_views.iter().position(|other| other.place == place) {
            Some(position) => other_views.swap_remove(position),
            None => Page::new(place),
        };
        other_views.push(std::mem::replace(page, next));
        self.arrange_rows();
    }

    /// Switches to the tab that lies this many places to the right, and wraps around.
    pub fn switch_view_by(&mut self, tabs: isize) {
        let index = match self.page().place.view() {
            Some(view) => (view.tab_index() as isize + tabs).rem_euclid(View::TABS.len() as isize),
            None => 0,
        };
        self.switch_view(View::TABS[index as usize]);
    }

    /// Shows why a disk is as full as it is: the disk at the cursor, or the one that the user is in.
    pub fn explain_disk(&mut self) {
        if matches!(self.page().place, Place::DiskCauses(_)) {
            return;
        }
        match self.chosen_disk().or_else(|| self.disk_of_current_directory()) {
            Some(disk) => self.go_to(Page::new(Place::DiskCauses(disk))),
            None => self.message = Some("Choose one disk first. Press D for the list of disks."),
        }
    }

    /// Returns the disk that holds the screen's directory, if that is one directory on one machine.
    fn disk_of_current_directory(&self) -> Option<Disk> {
        let selection = self.selection()?;
        let node = if self.is_local { String::new() } else { selection.single_node()?.clone() };
        Some(Disk { node, mount: selection.single_path()?.to_vec(), ..Disk::default() })
    }

    pub fn open_search_prompt(&mut self) {
        match self.selection() {
            Some(_) => self.focus = Focus::SearchPrompt(String::new()),
            None => self.message = Some("There are no files here to search. Go back first."),
        }
    }

    /// Searches the files of the current screen. A new search replaces the results of the last one.
    pub fn search(&mut self, pattern: String) {
        let Some(selection) = self.selection() else { return };
        let page = Page::new(Place::Search { selection, pattern });
        if matches!(self.page().place, Place::Search { .. }) {
            self.current.page = page;
        } else {
            self.go_to(page);
        }
    }

    pub fn open_popup(&mut self, kind: PopupKind) {
        self.focus = Focus::Popup { kind, first_line: 0 };
    }

    /// Makes the current screen load again, and each earlier one when the user returns to it, since
    /// its totals include the current one.
    pub fn mark_stale(&mut self) {
        for level in self.earlier_levels.iter_mut().chain([&mut self.current]) {
            level.page.mark_stale();
            level.other_views.clear();
        }
        self.arrange_rows();
    }
}
