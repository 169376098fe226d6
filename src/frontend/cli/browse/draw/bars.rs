//! Writes the lines around the rows: the title, the tabs, the total, and the keys or the prompt.

use ratatui::style::Color;
use ratatui::text::{Line, Span};
use unicode_width::UnicodeWidthStr;

use super::appearance::{Appearance, BOLD, DIM, REVERSED};
use super::text::{cut_end, longest_end, shorten, visible};
use crate::base::units::count_of;
use crate::frontend::cli::browse::listing::{Listing, MAX_LISTED_ROWS, Subject};
use crate::frontend::cli::browse::place::{Disk, Place, Selection, View};
use crate::frontend::cli::browse::state::{Browser, Focus};

/// Returns a line in reverse video, with text at its left and, if there is room, at its right.
fn bar(left: &str, right: &str, width: usize) -> Line<'static> {
    let left = shorten(left, width.saturating_sub(2));
    let text = match width.checked_sub(left.width() + right.width() + 4) {
        Some(spare) => format!(" {left}  {}{right} ", " ".repeat(spare)),
        None => format!(" {left}{}", " ".repeat(width.saturating_sub(left.width() + 1))),
    };
    Line::styled(text, REVERSED)
}

pub fn title(browser: &Browser, width: usize) -> Line<'static> {
    let disk_name = |disk: &Disk| {
        let mount = visible(&disk.mount);
        if browser.is_local { mount } else { format!("{}:{mount}", visible(disk.node.as_bytes())) }
    };
    let title = match &browser.page().place {
        Place::Disks => "Disks".into(),
        Place::DiskRoots(disk) => format!("Roots on the disk {}", disk_name(disk)),
        Place::DiskCauses(disk) => {
            format!("What fills the disk {}", disk_name(loaded_disk(browser).unwrap_or(disk)))
        }
        Place::Usage { selection, .. } => describe_selection(selection),
        Place::Search { selection, pattern } => {
            format!(
                "Search for {} in {}",
                visible(pattern.as_bytes()),
                describe_selection(selection)
            )
        }
    };
    bar(&title, "glance browse", width)
}

/// Returns the disk of the screen with its latest figures, once those have been loaded.
fn loaded_disk(browser: &Browser) -> Option<&Disk> {
    browser.page().listing.as_ref()?.disk.as_ref()
}

fn describe_selection(selection: &Selection) -> String {
    let roots = match &selection.paths[..] {
        [] => "All roots".into(),
        [path] => visible(path),
        paths => format!("{} roots", paths.len()),
    };
    let nodes = visible(selection.nodes.join(", ").as_bytes());
    let mut description = match (selection.nodes.len(), selection.paths.len()) {
        (0, _) => roots,
        (1, 1) => format!("{nodes}:{roots}"),
        _ => format!("{roots} on {nodes}"),
    };
    for filter in &selection.filters {
        description += &format!("  [{}]", visible(&filter.description));
    }
    description
}

/// Returns the tabs of the views, or on the screens of one disk, how full it is.
pub fn tabs_or_subtitle(browser: &Browser, appearance: &Appearance) -> Line<'static> {
    let place = &browser.page().place;
    if let Place::DiskRoots(disk) | Place::DiskCauses(disk) = place {
        let disk = loaded_disk(browser).unwrap_or(disk);
        if disk.size.is_none() {
            return Line::default();
        }
        let resource = if disk.are_inodes_fuller() { "inodes" } else { "space" };
        return Line::from(format!(
            " {} of {} used, {} available; {:.0}% of its {resource} in use",
            appearance.size(disk.used),
            appearance.size(disk.size),
            appearance.size(disk.available),
            disk.fullness_percent().ceil(),
        ));
    }
    let tab = |key: String, title: &str, is_current: bool| {
        if is_current {
            Span::styled(format!("[{key} {title}]"), appearance.colored(Color::Cyan).bold())
        } else {
            Span::raw(format!(" {key} {title} "))
        }
    };
    let mut tabs = vec![tab("D".into(), "Disks", *place == Place::Disks)];
    for (index, view) in View::TABS.into_iter().enumerate() {
        let is_current = place.view().map(View::tab_index) == Some(index);
        tabs.push(tab((index + 1).to_string(), view.title(), is_current));
    }
    Line::from(tabs)
}

/// Returns the total of the screen, with the position of the cursor among the rows.
pub fn total(browser: &Browser, appearance: &Appearance, width: usize) -> Line<'static> {
    let page = browser.page();
    let (Some(listing), None) = (&page.listing, &page.error) else { return bar("", "", width) };
    let mut total = describe_total(browser, listing, appearance);
    let hidden_count = listing.rows.len() - page.shown_row_count();
    if hidden_count > 0 {
        total += &format!(", {hidden_count} hidden");
    }
    if listing.is_cut {
        total += &format!(". List cut at {MAX_LISTED_ROWS}");
    }
    let position = match page.shown_row_count() {
        0 => String::new(),
        count => format!("{}/{count}", page.cursor() + 1),
    };
    bar(&total, &position, width)
}

fn describe_total(browser: &Browser, listing: &Listing, appearance: &Appearance) -> String {
    let page = browser.page();
    let total = &listing.total;
    let bytes = total.bytes.unwrap_or(0.0);
    let size = match &total.bytes_interval {
        Some(interval) => appearance.estimated_size(bytes, interval),
        None if listing.coverage.is_exact => appearance.size(Some(bytes)),
        None => format!("≈ {}", appearance.size(Some(bytes))),
    };
    let files = total.files.unwrap_or(0.0);
    let is_apparent = page.listing_options.is_some_and(|options| options.uses_apparent_size);
    match &page.place {
        Place::Disks => {
            let disks = listing.rows.iter().filter(|row| matches!(row.subject, Subject::Disk(_)));
            format!("{}, {size} used", count_of(disks.count() as u64, "disk", "disks"))
        }
        Place::DiskCauses(_) => format!("Total: {size}"),
        Place::DiskRoots(_) if total.bytes.is_none() => String::new(),
        Place::Search { .. } => {
            let matches = count_of(listing.rows.len() as u64, "match", "matches");
            format!("{matches}, {size} in files")
        }
        place if place.shows_growth() => {
            let sign = if bytes > 0.0 { "+" } else { "" };
            let measure = if is_apparent { "Apparent growth" } else { "Growth" };
            let period = browser.settings.growth_period_name();
            let noun = if files.abs() == 1.0 { "file" } else { "files" };
            format!("{measure} in the last {period}: {sign}{size}, {files:+.0} {noun}")
        }
        _ => {
            let measure = if is_apparent { "Apparent size" } else { "Disk usage" };
            let mark = if listing.coverage.is_exact { "" } else { "≈ " };
            format!(
                "{measure}: {size} in {mark}{}",
                count_of(files.round() as u64, "file", "files")
            )
        }
    }
}

/// Returns the last line: the search prompt, the reply to the last key, or the main keys.
pub fn prompt_or_keys(browser: &Browser, width: usize) -> Line<'static> {
    const PROMPT: &str = " Search for a name or a glob: ";
    if let Focus::SearchPrompt(typed) = &browser.focus {
        let prompt = if width >= 2 * PROMPT.len() { PROMPT } else { "/" };
        let typed = visible(typed.as_bytes());
        let typed = longest_end(&typed, width.saturating_sub(prompt.len() + 1));
        return Line::from(vec![Span::styled(prompt, BOLD), Span::raw(typed.to_owned())]);
    }
    if let Some(message) = browser.message {
        return Line::styled(cut_end(&format!(" {message}"), width), BOLD);
    }

    let mut keys = vec![("?", "help"), ("q", "quit")];
    let why = ("w", "why it is full");
    let by_node = ("N", "by node");
    match &browser.page().place {
        Place::Disks | Place::DiskRoots(_) => {
            keys.extend([("Enter", "open"), why, ("/", "search")])
        }
        Place::DiskCauses(_) => keys.extend([("Enter", "details"), ("Left", "back")]),
        place if place.shows_growth() => keys.extend([("Enter", "open"), ("p", "period"), by_node]),
        _ if browser.is_local => {
            keys.extend([("Enter", "open"), ("Left", "back"), ("/", "search")])
        }
        _ => keys.extend([("Enter", "open"), ("Left", "back"), ("/", "search"), by_node]),
    }
    keys.push(("!", "missing"));
    let mut line = Line::default();
    for (key, action) in keys {
        if line.width() + key.len() + action.len() + 2 <= width {
            line.push_span(Span::styled(format!(" {key}"), BOLD));
            line.push_span(Span::styled(format!(" {action} "), DIM));
        }
    }
    line
}
