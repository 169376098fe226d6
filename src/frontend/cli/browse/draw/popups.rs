//! Draws the windows that open over the list: the help, a row's details, and what is missing.

use itertools::Itertools;
use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Clear, Padding, Paragraph};

use super::appearance::{Appearance, BOLD};
use super::coverage::{describe_sources, sections_about_gaps};
use super::text::{visible, wrap};
use crate::frontend::cli::browse::listing::{Row, Subject};
use crate::frontend::cli::browse::place::{Disk, Selection};
use crate::frontend::cli::browse::state::{Browser, Focus, PopupKind};

const MAX_POPUP_WIDTH: u16 = 100;
/// The columns that the border and the padding take, on both sides together.
const FRAME_WIDTH: u16 = 4;
/// The width of the names in a list of keys or of details.
const NAME_WIDTH: usize = 15;

const KEYS: [(&str, &str); 19] = [
    ("Up Down k j", "Move the cursor; also PgUp, PgDn, Home and End"),
    ("Right Enter l", "Open the row"),
    ("Left < h", "Go back"),
    ("1 to 6, Tab", "Divide by directory, owner, type, age, growth or node"),
    ("N", "Split the row by node"),
    ("/", "Search these files for a name or a glob"),
    ("D", "Go to the list of disks"),
    ("w", "Show why the disk is full"),
    ("!", "Show what is missing: nodes, directories and mounts"),
    ("i", "Show the details of the row"),
    ("r", "Read again"),
    ("n s C M", "Sort by name, size, files or time; again to reverse"),
    ("t", "List directories before files"),
    ("a", "Switch between disk usage and apparent size"),
    ("c m g", "Show file counts; times; a graph, percentages or both"),
    ("e", "Hide or show the names that begin with a dot"),
    ("p", "Show growth over a day, 7 days, 30 days or an hour"),
    ("q", "Quit. No key deletes or changes anything"),
    (
        "! . > @ H ≈",
        "Flags: unreadable, unreadable within, not entered, special file, hard link, estimate",
    ),
];

/// Draws the popup that has the focus, if any, and keeps its scrolling within its text.
pub fn draw(frame: &mut Frame<'_>, browser: &mut Browser, appearance: &Appearance) {
    let Focus::Popup { kind, first_line } = browser.focus else { return };
    let screen = frame.area();
    let width = screen.width.min(MAX_POPUP_WIDTH);
    let text_width = usize::from(width.saturating_sub(FRAME_WIDTH));
    let (title, lines) = match kind {
        PopupKind::Help => {
            (" Keys ", named_lines(KEYS.map(|(key, what)| (key, what.into())), text_width))
        }
        PopupKind::Info => {
            (" Details ", named_lines(details_at_cursor(browser, appearance), text_width))
        }
        PopupKind::Missing => {
            (" What is missing ", lines_about_gaps(browser, appearance, text_width))
        }
    };

    let height = (lines.len() + 2).min(screen.height.into()) as u16;
    let text_height = usize::from(height.saturating_sub(2));
    let last_first_line = lines.len().saturating_sub(text_height);
    let first_line = first_line.min(last_first_line);
    browser.focus = Focus::Popup { kind, first_line };

    let hint =
        if first_line < last_first_line { " PgDn shows more, q closes " } else { " q closes " };
    let block = Block::bordered()
        .title(Span::styled(title, BOLD))
        .title_bottom(Line::from(hint).right_aligned())
        .padding(Padding::horizontal(1));
    let area = Rect::new((screen.width - width) / 2, (screen.height - height) / 2, width, height);
    let shown: Vec<Line<'_>> = lines.into_iter().skip(first_line).take(text_height).collect();
    frame.render_widget(Clear, area);
    frame.render_widget(Paragraph::new(shown).block(block), area);
}

/// Lays out names at the left, each with its text wrapped beside it.
fn named_lines(
    items: impl IntoIterator<Item = (&'static str, String)>,
    width: usize,
) -> Vec<Line<'static>> {
    let mut lines = Vec::new();
    for (mut name, text) in items {
        for part in wrap(&text, width.saturating_sub(NAME_WIDTH)) {
            lines.push(Line::from(vec![
                Span::styled(format!("{name:NAME_WIDTH$}"), BOLD),
                part.into(),
            ]));
            name = "";
        }
    }
    lines
}

fn lines_about_gaps(
    browser: &Browser,
    appearance: &Appearance,
    width: usize,
) -> Vec<Line<'static>> {
    let page = browser.page();
    let (Some(listing), None) = (&page.listing, &page.error) else {
        return vec!["This screen has no answer yet.".into()];
    };
    let mut lines = Vec::new();
    for section in sections_about_gaps(&listing.coverage, browser.is_local) {
        if !lines.is_empty() {
            lines.push(Line::default());
        }
        lines.push(Line::styled(section.heading, BOLD));
        for item in section.items {
            for (index, part) in wrap(&item, width.saturating_sub(2)).into_iter().enumerate() {
                lines.push(format!("{} {part}", if index == 0 { '-' } else { ' ' }).into());
            }
        }
    }
    if lines.is_empty() {
        let words =
            if listing.coverage.is_exact { "Nothing is missing." } else { "Nothing so far." };
        lines.push(words.into());
    }
    let sources = describe_sources(&listing.coverage, browser.is_local, appearance);
    lines.push(Line::default());
    lines.extend(wrap(&format!("Answered by {sources}."), width).into_iter().map(Line::from));
    lines
}

fn details_at_cursor(browser: &Browser, appearance: &Appearance) -> Vec<(&'static str, String)> {
    let page = browser.page();
    let (Some(row), Some(listing)) = (page.row_at_cursor(), &page.listing) else {
        return vec![("Name", "No row is selected.".into())];
    };
    let selected_node = listing.selection.as_ref().and_then(Selection::single_node);
    let qualified = |path: &[u8]| match row.node.as_ref().or(selected_node) {
        Some(node) => format!("{}:{}", visible(node.as_bytes()), visible(path)),
        None => visible(path),
    };
    let mut details = Vec::new();
    match &row.subject {
        Subject::Disk(disk) => return disk_details(disk, appearance),
        Subject::Cause(cause) => {
            let name = row.label.split(|&byte| byte == b' ').next().unwrap_or_default();
            details.push(("Cause", visible(name)));
            details.push(("Size", size_in_full(row.usage.bytes, appearance)));
            details.push(("Detail", visible(&cause.detail)));
            details.push(("Advice", visible(&cause.advice)));
        }
        Subject::File(file) => {
            details.push(("Path", qualified(&file.path)));
            details.push(("Kind", visible(&file.kind)));
            if !browser.is_local {
                details.push(("Nodes", visible(file.nodes.iter().sorted().join(", ").as_bytes())));
            }
            details.push(("Disk usage", size_in_full(Some(file.allocated_bytes), appearance)));
            details.push(("Apparent size", size_in_full(Some(file.apparent_bytes), appearance)));
            details.push(("Owner's uid", file.uids.iter().unique().join(", ")));
        }
        subject => {
            details.push(match subject {
                Subject::Directory(dir) => ("Path", qualified(dir)),
                _ => ("Name", visible(&row.label)),
            });
            details.extend(total_details(browser, row, appearance));
        }
    }
    if row.usage.mtime.is_some() {
        details.push(("Last modified", appearance.time(row.usage.mtime)));
    }
    details.extend(row.flag.map(|flag| ("Flag", format!("{}  {}", flag.symbol(), flag.meaning()))));
    details.extend(row.note.clone().map(|note| ("Note", note)));
    details.retain(|(_, text)| !text.is_empty());
    details
}

/// Returns the size and the file count of a row that totals many files, if they are known.
fn total_details(
    browser: &Browser,
    row: &Row,
    appearance: &Appearance,
) -> Vec<(&'static str, String)> {
    let page = browser.page();
    let Some(bytes) = row.usage.bytes else { return Vec::new() };
    let measure = match page.listing_options {
        _ if page.place.shows_growth() => "Change",
        Some(options) if options.uses_apparent_size => "Apparent size",
        _ => "Disk usage",
    };
    let is_exact = page.listing.as_ref().is_some_and(|listing| listing.coverage.is_exact);
    let mark = if is_exact { "" } else { "≈ " };
    let size = match &row.usage.bytes_interval {
        Some(interval) => appearance.estimated_size(bytes, interval),
        None => format!("{mark}{}", size_in_full(Some(bytes), appearance)),
    };
    vec![(measure, size), ("Files", format!("{mark}{}", appearance.count(row.usage.files)))]
}

fn disk_details(disk: &Disk, appearance: &Appearance) -> Vec<(&'static str, String)> {
    let percent =
        |figure: Option<f64>| figure.map_or("-".into(), |percent| format!("{percent:.1}%"));
    let mut details = vec![
        ("Node", visible(disk.node.as_bytes())),
        ("Mount", visible(&disk.mount)),
        ("Type", visible(&disk.file_system_type)),
        ("Size", size_in_full(disk.size, appearance)),
        ("Used", size_in_full(disk.used, appearance)),
        ("Available", size_in_full(disk.available, appearance)),
        ("Bytes in use", percent(disk.percent_of_bytes)),
        ("Inodes in use", percent(disk.percent_of_inodes)),
    ];
    if disk.bytes_per_day.is_some() {
        details.push(("Growth a day", appearance.size(disk.bytes_per_day)));
    }
    details.extend(disk.days_left.map(|days| ("Days left", format!("{days:.1}"))));
    details
}

/// Formats a size both rounded and in bytes.
fn size_in_full(bytes: Option<f64>, appearance: &Appearance) -> String {
    match bytes {
        Some(exact) => format!("{} ({exact:.0} bytes)", appearance.size(bytes)),
        None => "not known".into(),
    }
}
