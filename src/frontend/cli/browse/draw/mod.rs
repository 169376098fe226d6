//! Draws the browser's state: a title, tabs, the rows, their total, their exactness and the keys.
//!
//! | module | its job |
//! | --- | --- |
//! | [`bars`] | writes the lines above and below the rows |
//! | [`table`] | lays the rows out in columns |
//! | [`coverage`] | says how exact a listing is, and what it lacks |
//! | [`popups`] | draws the help, a row's details and the list of what is missing |
//! | [`appearance`], [`text`] | format figures and names |

mod appearance;
mod bars;
mod coverage;
mod popups;
mod table;
mod text;

use std::time::Duration;

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Color, Style};
use ratatui::text::Line;

use super::listing::Subject;
use super::page::Page;
use super::place::Place;
use super::state::{Browser, Focus};
use crate::frontend::output::unescape;
pub use appearance::Appearance;
use appearance::DIM;
use table::RowTable;

/// The least height at which there is room for the tabs, the headings and the total.
const MIN_HEIGHT_FOR_ALL_BARS: usize = 10;
/// The least height at which there is room for the title and the line about exactness.
const MIN_HEIGHT_FOR_TITLE: usize = 4;
/// How many lines are kept for the text about the cause at the cursor.
const ADVICE_HEIGHT: usize = 6;

/// Draws one frame. `loading_time` says for how long the screen has been loading, if it is.
pub fn draw(
    frame: &mut Frame<'_>,
    browser: &mut Browser,
    appearance: &Appearance,
    loading_time: Option<Duration>,
) {
    let area = frame.area();
    let width = usize::from(area.width);
    let height = usize::from(area.height);

    let mut lines = Vec::new();
    let mut bottom_lines = Vec::new();
    if height >= MIN_HEIGHT_FOR_TITLE {
        lines.push(bars::title(browser, width));
    }
    if height >= MIN_HEIGHT_FOR_ALL_BARS {
        lines.push(bars::tabs_or_subtitle(browser, appearance));
        if height >= MIN_HEIGHT_FOR_ALL_BARS + ADVICE_HEIGHT {
            bottom_lines.extend(advice_at_cursor(browser.page(), width));
        }
        bottom_lines.push(bars::total(browser, appearance, width));
    }
    if height >= MIN_HEIGHT_FOR_TITLE {
        bottom_lines.push(coverage::status_line(browser, appearance, loading_time, width));
    }
    let has_prompt = matches!(browser.focus, Focus::SearchPrompt(_));
    if height >= MIN_HEIGHT_FOR_ALL_BARS || has_prompt || browser.message.is_some() {
        bottom_lines.push(bars::prompt_or_keys(browser, width));
    }
    let prompt_width = bottom_lines.last().filter(|_| has_prompt).map(Line::width);

    let body_end = height.saturating_sub(bottom_lines.len());
    let body_area =
        Rect { y: lines.len() as u16, height: body_end.saturating_sub(lines.len()) as u16, ..area };
    let has_headings = height >= MIN_HEIGHT_FOR_ALL_BARS;
    lines.extend(body(browser, appearance, body_area, has_headings, loading_time.is_some()));
    lines.resize(body_end, Line::default());
    lines.extend(bottom_lines);
    for (line, row) in lines.iter().zip(area.rows()) {
        frame.render_widget(line, row);
    }

    if let Some(prompt_width) = prompt_width {
        frame.set_cursor_position((prompt_width as u16, area.bottom().saturating_sub(1)));
    }
    popups::draw(frame, browser, appearance);
}

/// Returns the lines between the bars: any error or notice, and then the rows that are in view.
fn body(
    browser: &mut Browser,
    appearance: &Appearance,
    area: Rect,
    has_headings: bool,
    is_loading: bool,
) -> Vec<Line<'static>> {
    let width = usize::from(area.width);
    let height = usize::from(area.height);
    let page = browser.page();
    if let Some(error) = &page.error {
        let mut lines =
            paragraph(&format!("Error: {error}"), width, appearance.colored(Color::Red));
        let advice = match page.place {
            Place::Disks => "Press r to try again, or 1 to browse the directories.",
            _ => "Press r to try again, or Left to go back.",
        };
        lines.extend(paragraph(advice, width, Style::new()));
        return lines;
    }
    let Some(listing) = &page.listing else { return paragraph("Reading…", width, DIM) };

    let mut lines = Vec::new();
    if page.shown_row_count() == 0 {
        let words = if is_loading { "Nothing so far…" } else { describe_empty_page(page) };
        return paragraph(listing.notice.as_deref().unwrap_or(words), width, Style::new());
    }
    if let Some(notice) = listing.notice.as_ref().filter(|_| has_headings) {
        lines.extend(paragraph(notice, width, appearance.colored(Color::Yellow)));
        lines.push(Line::default());
    }

    let list_height = height.saturating_sub(lines.len() + usize::from(has_headings));
    browser.list_height = list_height;
    let first = browser.page_mut().scroll_to_cursor(list_height);
    let page = browser.page();
    let Some(table) = RowTable::new(page, &browser.settings, appearance, width) else {
        return lines;
    };
    if has_headings {
        lines.push(table.headings());
    }
    for position in first..first + list_height {
        let Some(row) = page.row_at(position) else { break };
        lines.push(table.line(row, position == page.cursor()));
    }
    lines
}

fn describe_empty_page(page: &Page) -> &'static str {
    match &page.place {
        _ if page.listing.as_ref().is_some_and(|listing| !listing.rows.is_empty()) => {
            "Everything here is hidden. Press e to show it."
        }
        _ if page.listing.as_ref().is_some_and(|listing| !listing.coverage.is_complete()) => {
            "Nothing was found, but not everything could be read. Press ! to see why."
        }
        place if place.shows_growth() => "Nothing has changed here in this period.",
        Place::Search { .. } => "No name matches.",
        Place::Usage { selection, .. } if !selection.filters.is_empty() => "Nothing here matches.",
        _ => "There is nothing here.",
    }
}

/// Returns the detail and the advice of the cause at the cursor, if the page lists causes.
fn advice_at_cursor(page: &Page, width: usize) -> Vec<Line<'static>> {
    let Some(Subject::Cause(cause)) = page.row_at_cursor().map(|row| &row.subject) else {
        return Vec::new();
    };
    let mut lines = vec![Line::styled("─".repeat(width), DIM)];
    for part in [&cause.detail, &cause.advice] {
        if !part.is_empty() {
            lines.extend(indented_lines(&text::visible(part), width, Style::new()));
        }
    }
    if lines.len() > ADVICE_HEIGHT {
        lines[ADVICE_HEIGHT - 1] = Line::styled(" Press Enter for the rest.", DIM);
    }
    lines.resize(ADVICE_HEIGHT, Line::default());
    lines
}

/// Returns an empty line, and then the text. The text may quote names that are already escaped.
fn paragraph(words: &str, width: usize, style: Style) -> Vec<Line<'static>> {
    let mut lines = vec![Line::default()];
    lines.extend(indented_lines(&text::visible(&unescape(words.as_bytes())), width, style));
    lines
}

fn indented_lines(words: &str, width: usize, style: Style) -> Vec<Line<'static>> {
    let lines = text::wrap(words, width.saturating_sub(2));
    lines.into_iter().map(|line| Line::styled(format!(" {line}"), style)).collect()
}
