//! Turns each key that the user presses into a change of the browser's state.
//!
//! The keys that ncdu has do what they do there, except that nothing can be deleted.

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use signal_hook::consts::{SIGINT, SIGQUIT};

use super::order::SortColumn;
use super::place::View;
use super::state::{Browser, Focus, PopupKind};

/// The longest text that the search prompt accepts.
const MAX_SEARCH_BYTES: usize = 1024;

/// What a key asks of the event loop, beyond a change of the state.
pub enum KeyEffect {
    Quit,
    /// End the process as this signal does. In raw mode, the terminal sends no signals itself.
    EndWithSignal(i32),
    Suspend,
    RedrawAll,
    Reload,
}

pub fn handle_key(browser: &mut Browser, key: KeyEvent) -> Option<KeyEffect> {
    browser.message = None;
    // A terminal sends Escape and a key that quickly follows it in the same way as Alt and that key.
    if key.modifiers.contains(KeyModifiers::ALT) {
        browser.focus = Focus::List;
    }
    let mut code = key.code;
    if key.modifiers.contains(KeyModifiers::CONTROL) {
        code = match key.code {
            KeyCode::Char('c') => return Some(KeyEffect::EndWithSignal(SIGINT)),
            // Ctrl-\ and Ctrl-4 are the same byte.
            KeyCode::Char('\\' | '4') => return Some(KeyEffect::EndWithSignal(SIGQUIT)),
            KeyCode::Char('z') => return Some(KeyEffect::Suspend),
            KeyCode::Char('l') => return Some(KeyEffect::RedrawAll),
            KeyCode::Char('h') => KeyCode::Backspace,
            KeyCode::Char('j') => KeyCode::Enter,
            KeyCode::Char('f') => KeyCode::PageDown,
            KeyCode::Char('b') => KeyCode::PageUp,
            KeyCode::Char('u') => {
                if let Focus::SearchPrompt(text) = &mut browser.focus {
                    text.clear();
                }
                return None;
            }
            _ => return None,
        };
    }
    match browser.focus {
        Focus::List => return handle_list_key(browser, code),
        Focus::SearchPrompt(_) => handle_prompt_key(browser, code),
        Focus::Popup { kind, first_line } => {
            return handle_popup_key(browser, code, kind, first_line);
        }
    }
    None
}

/// Returns by how many lines the key moves down, or up if the number is negative.
fn vertical_movement(code: KeyCode, page_height: usize) -> Option<isize> {
    let page = page_height.saturating_sub(1).max(1) as isize;
    match code {
        KeyCode::Down | KeyCode::Char('j') => Some(1),
        KeyCode::Up | KeyCode::Char('k') => Some(-1),
        KeyCode::PageDown | KeyCode::Char(' ') => Some(page),
        KeyCode::PageUp => Some(-page),
        KeyCode::End => Some(isize::MAX),
        KeyCode::Home => Some(isize::MIN),
        _ => None,
    }
}

fn handle_list_key(browser: &mut Browser, code: KeyCode) -> Option<KeyEffect> {
    if let Some(rows) = vertical_movement(code, browser.list_height) {
        browser.page_mut().move_cursor(rows);
        return None;
    }
    match code {
        KeyCode::Char('q') => return Some(KeyEffect::Quit),
        KeyCode::Char('r') => return Some(KeyEffect::Reload),

        KeyCode::Right | KeyCode::Enter | KeyCode::Char('l') => browser.open_row(),
        KeyCode::Left | KeyCode::Backspace | KeyCode::Char('h' | '<') => browser.go_back(),
        KeyCode::Char('D') => browser.go_to_disks(),
        KeyCode::Char('N') => browser.split_row_by_node(),
        KeyCode::Char('w') => browser.explain_disk(),
        KeyCode::Char('/') => browser.open_search_prompt(),
        KeyCode::Tab => browser.switch_view_by(1),
        KeyCode::BackTab => browser.switch_view_by(-1),
        KeyCode::Char(digit @ '1'..='6') => {
            browser.switch_view(View::TABS[digit as usize - '1' as usize]);
        }

        KeyCode::Char('?') => browser.open_popup(PopupKind::Help),
        KeyCode::Char('i') => browser.open_popup(PopupKind::Info),
        KeyCode::Char('!') => browser.open_popup(PopupKind::Missing),
        KeyCode::Char('d') | KeyCode::Delete => {
            browser.message = Some("Glance deletes nothing. Press i for the row's full path.");
        }
        KeyCode::Char('b') => {
            browser.message = Some("Glance starts no shell. Press Ctrl-Z to get to your own.");
        }
        KeyCode::Char(letter) => handle_setting_key(browser, letter),
        _ => {}
    }
    None
}

fn handle_setting_key(browser: &mut Browser, letter: char) {
    let shows_growth = browser.page().place.shows_growth();
    browser.change_settings(|settings| match letter {
        'n' => settings.order = settings.order.after_choosing(SortColumn::Name),
        's' => settings.order = settings.order.after_choosing(SortColumn::Size),
        'C' => settings.order = settings.order.after_choosing(SortColumn::Files),
        'M' => settings.order = settings.order.after_choosing(SortColumn::Mtime),
        't' => settings.lists_directories_first = !settings.lists_directories_first,
        'a' => settings.uses_apparent_size = !settings.uses_apparent_size,
        'c' => settings.shows_file_counts = !settings.shows_file_counts,
        'm' => settings.shows_mtimes = !settings.shows_mtimes,
        'e' => settings.shows_hidden = !settings.shows_hidden,
        'g' => settings.share_style = settings.share_style.next(),
        'p' if shows_growth => settings.choose_next_growth_period(),
        _ => {}
    });
}

fn handle_prompt_key(browser: &mut Browser, code: KeyCode) {
    let Focus::SearchPrompt(text) = &mut browser.focus else { return };
    match code {
        KeyCode::Char(character) if text.len() < MAX_SEARCH_BYTES => text.push(character),
        KeyCode::Backspace if !text.is_empty() => {
            text.pop();
        }
        KeyCode::Enter if !text.is_empty() => {
            let pattern = std::mem::take(text);
            browser.focus = Focus::List;
            browser.search(pattern);
        }
        KeyCode::Esc | KeyCode::Enter | KeyCode::Backspace => browser.focus = Focus::List,
        _ => {}
    }
}

fn handle_popup_key(
    browser: &mut Browser,
    code: KeyCode,
    kind: PopupKind,
    first_line: usize,
) -> Option<KeyEffect> {
    match (kind, code, vertical_movement(code, browser.list_height)) {
        // As in ncdu, the details follow the cursor from row to row.
        (PopupKind::Info, _, Some(rows @ (-1 | 1))) => {
            browser.page_mut().move_cursor(rows);
            browser.open_popup(kind);
        }
        (_, _, Some(lines)) => {
            let first_line = first_line.saturating_add_signed(lines);
            browser.focus = Focus::Popup { kind, first_line };
        }
        (PopupKind::Missing, KeyCode::Char('r'), _) => return Some(KeyEffect::Reload),
        _ => browser.focus = Focus::List,
    }
    None
}
