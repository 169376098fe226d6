//! Lays out the rows of a screen in columns. On a narrow terminal, columns give way to the names.

use ratatui::style::{Color, Style};
use ratatui::text::{Line, Span};
use unicode_width::UnicodeWidthStr;

use super::appearance::{Appearance, BOLD, DIM, REVERSED};
use super::text::{cut_end, shorten, visible};
use crate::frontend::cli::browse::listing::{Listing, Row, RowFlag, Subject};
use crate::frontend::cli::browse::page::Page;
use crate::frontend::cli::browse::place::{Disk, Place, View};
use crate::frontend::cli::browse::settings::{Settings, ShareStyle};

const GRAPH_WIDTH: usize = 10;
const INODES_NOTE: &str = "(inodes)";
/// Columns are dropped, from the right, until the names have this much room.
const MIN_NAME_WIDTH: usize = 16;
/// The width of the flag before the first column.
const FLAG_WIDTH: usize = 1;
/// How full a disk must be, in percent, to be drawn in yellow and in red.
const WARNING_PERCENT: f64 = 80.0;
const DANGER_PERCENT: f64 = 90.0;
/// From this percentage on, a note says so if it is a disk's inodes that are running out.
const INODES_NOTE_PERCENT: f64 = 10.0;

#[derive(Clone, Copy, PartialEq)]
enum TableColumn {
    Size,
    Percent,
    Graph,
    Files,
    Mtime,
    DiskPercent,
    DiskSize,
    DiskAvailable,
    DiskDaysLeft,
}

pub struct RowTable<'a> {
    place: &'a Place,
    listing: &'a Listing,
    appearance: &'a Appearance,
    /// Each column with its width, which includes the space before it.
    columns: Vec<(TableColumn, usize)>,
    name_width: usize,
    /// The size that fills a whole graph.
    largest_bytes: f64,
}

impl<'a> RowTable<'a> {
    /// Returns the table for a page, or `None` if nothing has been loaded for it.
    pub fn new(
        page: &'a Page,
        settings: &Settings,
        appearance: &'a Appearance,
        width: usize,
    ) -> Option<Self> {
        let listing = page.listing.as_ref()?;
        let sizes = listing.rows.iter().filter_map(|row| row.usage.bytes);
        let largest_bytes = sizes.map(f64::abs).fold(0.0, f64::max);
        let disks = || listing.rows.iter().filter_map(disk_of);
        let largest_disk = disks().filter_map(|disk| disk.size).fold(0.0, f64::max);
        // The usual width is that of `1023.9 KiB`. With `--bytes`, a size can be longer.
        let size_width = appearance.size(Some(largest_bytes.max(largest_disk))).len().max(10);
        let has_sign = page.place.shows_growth() || matches!(page.place, Place::DiskCauses(_));
        let prefix_width = usize::from(has_sign) + usize::from(page.place != Place::Disks);

        let mut columns = Vec::new();
        let mut name_width = width.saturating_sub(FLAG_WIDTH + 1);
        for column in wanted_columns(&page.place, settings) {
            let column_width = match column {
                TableColumn::Size => prefix_width + size_width,
                TableColumn::DiskSize | TableColumn::DiskAvailable => 1 + size_width,
                TableColumn::Percent => 7,
                TableColumn::Graph => GRAPH_WIDTH + 3,
                TableColumn::Files | TableColumn::DiskDaysLeft => 10,
                TableColumn::Mtime => 20,
                TableColumn::DiskPercent => 5,
            };
            if columns.is_empty() || name_width >= column_width + MIN_NAME_WIDTH {
                columns.push((column, column_width));
                name_width = name_width.saturating_sub(column_width);
            }
        }
        // A disk's whole name matters more than its size, which `i` shows too.
        let longest_disk_name = disks().map(|disk| disk.node.len() + 1 + disk.mount.len()).max();
        if longest_disk_name > Some(name_width)
            && let Some(position) =
                columns.iter().position(|(column, _)| *column == TableColumn::DiskSize)
        {
            let (_, freed_width) = columns.remove(position);
            name_width += freed_width;
        }
        Some(Self { place: &page.place, listing, appearance, columns, name_width, largest_bytes })
    }

    pub fn headings(&self) -> Line<'static> {
        let mut text = " ".repeat(FLAG_WIDTH);
        for &(column, width) in &self.columns {
            let heading = match column {
                TableColumn::Size if self.place.shows_growth() => "Change",
                TableColumn::Size | TableColumn::DiskSize => "Size",
                TableColumn::Percent => "Share",
                TableColumn::Graph => "",
                TableColumn::Files => "Files",
                TableColumn::Mtime => "Last modified",
                TableColumn::DiskPercent => "Full",
                TableColumn::DiskAvailable => "Available",
                TableColumn::DiskDaysLeft => "Days left",
            };
            text += &format!("{heading:>width$}");
        }
        let name_heading = match (self.place, self.place.view()) {
            (Place::Disks, _) => "Disk",
            (Place::DiskRoots(_), _) => "Root",
            (Place::DiskCauses(_), _) => "Cause",
            (_, None) => "Path",
            (_, Some(View::Directory | View::Growth)) => "Name",
            (_, Some(View::GrowthByNode)) => "Node",
            (_, Some(view)) => view.title(),
        };
        Line::styled(format!("{text} {name_heading}"), DIM)
    }

    pub fn line(&self, row: &Row, is_at_cursor: bool) -> Line<'static> {
        let flag_style = match row.flag {
            Some(RowFlag::Unreadable | RowFlag::UnreadableBelow) => {
                self.appearance.colored(Color::Red)
            }
            _ => Style::new(),
        };
        let mut spans =
            vec![Span::styled(row.flag.map_or(' ', RowFlag::symbol).to_string(), flag_style)];
        for &(column, width) in &self.columns {
            let style = match column {
                TableColumn::Graph | TableColumn::DiskPercent => self.graph_style(row),
                _ => Style::new(),
            };
            spans.push(Span::styled(format!("{:>width$}", self.cell(column, row)), style));
        }
        spans.push(Span::raw(" "));
        spans.extend(self.name_and_note(row));
        if is_at_cursor {
            for span in &mut spans {
                span.style = REVERSED;
            }
        }
        Line::from(spans)
    }

    fn cell(&self, column: TableColumn, row: &Row) -> String {
        let appearance = self.appearance;
        let usage = &row.usage;
        let shows_growth = self.place.shows_growth();
        let prefix = |figure: Option<f64>| match figure {
            Some(_)
                if !self.listing.coverage.is_exact && !matches!(row.subject, Subject::File(_)) =>
            {
                "≈"
            }
            Some(change) if shows_growth && change > 0.0 => "+",
            _ => "",
        };
        let total_bytes = self.listing.total.bytes.filter(|&total| total > 0.0);
        match (column, disk_of(row)) {
            (TableColumn::Size, _) => {
                format!("{}{}", prefix(usage.bytes), appearance.size(usage.bytes))
            }
            (TableColumn::Files, _) => {
                format!("{}{}", prefix(usage.files), appearance.count(usage.files))
            }
            (TableColumn::Mtime, _) => appearance.time(usage.mtime),
            (TableColumn::Percent, _) => match usage.bytes.zip(total_bytes) {
                Some((bytes, total)) => format!("{:.1}%", 100.0 * bytes / total),
                None => "-".into(),
            },
            (TableColumn::Graph, Some(disk)) => graph(disk.fullness_percent() / 100.0),
            (TableColumn::Graph, None) => {
                usage.bytes.map(|bytes| graph(bytes / self.largest_bytes)).unwrap_or_default()
            }
            // The percentage is rounded up, as that of GNU `df` is.
            (TableColumn::DiskPercent, Some(disk)) => {
                format!("{:.0}%", disk.fullness_percent().ceil())
            }
            (TableColumn::DiskSize, Some(disk)) => appearance.size(disk.size),
            (TableColumn::DiskAvailable, Some(disk)) => appearance.size(disk.available),
            (TableColumn::DiskDaysLeft, Some(disk)) => match disk.days_left {
                Some(days) if days >= 10_000.0 => "over 9999".into(),
                Some(days) => format!("{days:.1}"),
                None => "-".into(),
            },
            (_, None) => String::new(),
        }
    }

    fn graph_style(&self, row: &Row) -> Style {
        let color = match disk_of(row).map(Disk::fullness_percent) {
            Some(DANGER_PERCENT..) => Color::Red,
            Some(WARNING_PERCENT..) => Color::Yellow,
            Some(_) => Color::Green,
            None => Color::Cyan,
        };
        self.appearance.colored(color)
    }

    /// Returns the row's name and its note, padded to the edge of the screen.
    fn name_and_note(&self, row: &Row) -> [Span<'static>; 2] {
        let mut name = visible(&row.label);
        if let Some(node) = &row.node
            && !matches!(row.subject, Subject::Node)
        {
            name = format!("{}:{name}", visible(node.as_bytes()));
        }
        if row.is_directory() && !name.ends_with('/') {
            name.push('/');
        }
        let style = match row.subject {
            Subject::Directory(_) | Subject::WholeSelection => BOLD,
            Subject::Node if row.flag.is_some() => self.appearance.colored(Color::Red),
            _ => Style::new(),
        };
        let lacks_inodes = disk_of(row).is_some_and(|disk| {
            disk.are_inodes_fuller() && disk.fullness_percent() >= INODES_NOTE_PERCENT
        });
        let (name, note) = match &row.subject {
            Subject::Cause(_) => (cut_end(&name, self.name_width), ""),
            _ if lacks_inodes => {
                (shorten(&name, self.name_width.saturating_sub(INODES_NOTE.len() + 2)), INODES_NOTE)
            }
            _ => (shorten(&name, self.name_width), row.note.as_deref().unwrap_or_default()),
        };
        let room = self.name_width.saturating_sub(name.width());
        let note =
            if note.is_empty() { String::new() } else { cut_end(&format!("  {note}"), room) };
        let padding = " ".repeat(room.saturating_sub(note.width()));
        [Span::styled(name, style), Span::styled(note + &padding, DIM)]
    }
}

fn wanted_columns(place: &Place, settings: &Settings) -> Vec<TableColumn> {
    use TableColumn::*;
    if *place == Place::Disks {
        return vec![DiskPercent, Graph, DiskAvailable, DiskSize, DiskDaysLeft];
    }
    let mut columns = vec![Size];
    // Changes can cancel out, so a share of their total would mean nothing.
    if matches!(settings.share_style, ShareStyle::Percent | ShareStyle::Both)
        && !place.shows_growth()
    {
        columns.push(Percent);
    }
    if matches!(settings.share_style, ShareStyle::Graph | ShareStyle::Both) {
        columns.push(Graph);
    }
    if settings.has_file_count_column() && !matches!(place, Place::DiskCauses(_)) {
        columns.push(Files);
    }
    let has_mtimes = matches!(place, Place::Usage { .. } | Place::Search { .. });
    if settings.has_mtime_column() && has_mtimes && !place.shows_growth() {
        columns.push(Mtime);
    }
    columns
}

fn disk_of(row: &Row) -> Option<&Disk> {
    match &row.subject {
        Subject::Disk(disk) => Some(disk),
        _ => None,
    }
}

/// Draws a fraction as ncdu does. A negative fraction is drawn with minus signs.
fn graph(fraction: f64) -> String {
    let filled = ((fraction.abs() * GRAPH_WIDTH as f64).round() as usize).min(GRAPH_WIDTH);
    let symbol = if fraction < 0.0 { "-" } else { "#" };
    format!("[{:GRAPH_WIDTH$}]", symbol.repeat(filled))
}
