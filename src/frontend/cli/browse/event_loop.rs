//! Runs the browser: draws the state, waits for an event, applies it, and loads what is then needed.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ratatui::crossterm::event::KeyEvent;

use super::draw::{self, Appearance};
use super::events::{self, Event};
use super::keys::{KeyEffect, handle_key};
use super::load::{LoadProgress, LoadUpdate, Loader, RunningLoad};
use super::place::Place;
use super::state::Browser;
use super::terminal::{FullScreen, SuspendScope};
use crate::frontend::cli::client::NodeNotRunning;
use crate::frontend::cli::completeness::Completeness;

/// For this long after a new screen starts to load, it is not drawn and keys wait for it. A quick
/// step then shows no empty screen, and keys that were typed ahead act on its rows.
const FIRST_ROWS_WAIT: Duration = Duration::from_millis(100);
/// How often the screen is redrawn during a load, to show the time that has passed.
const LOADING_REDRAW_INTERVAL: Duration = Duration::from_millis(500);

/// How the user ended the browser.
pub enum Ending {
    /// The user quit, on a screen that was this complete.
    Quit(Completeness),
    Signal(i32),
}

struct EventLoop {
    browser: Browser,
    loader: Loader,
    screen: FullScreen,
    sender: Sender<Event>,
    receiver: Receiver<Event>,
    running_load: Option<RunningLoad>,
    waiting_keys: VecDeque<KeyEvent>,
    /// The place at which the browser started, until anything has been loaded.
    unproven_start: Option<Place>,
}

/// Runs the browser until it ends. The terminal has been restored when this returns.
pub fn run(browser: Browser, loader: Loader, appearance: &Appearance) -> Result<Ending> {
    let (sender, receiver) = mpsc::channel();
    events::watch_signals(sender.clone()).context("cannot watch for signals")?;
    let screen = FullScreen::enter().context("cannot set up the terminal")?;
    events::watch_terminal(sender.clone()).context("cannot read the terminal")?;
    let mut event_loop = EventLoop {
        unproven_start: Some(browser.page().place.clone()),
        browser,
        loader,
        screen,
        sender,
        receiver,
        running_load: None,
        waiting_keys: VecDeque::new(),
    };
    loop {
        if let Some(ending) = event_loop.take_one_step(appearance)? {
            return Ok(ending);
        }
    }
}

impl EventLoop {
    /// Handles one key or one event. The screen is drawn only when neither is waiting.
    fn take_one_step(&mut self, appearance: &Appearance) -> Result<Option<Ending>> {
        self.start_or_cancel_load()?;
        let event = if let Some(wait) = self.time_left_to_wait_for_first_rows() {
            self.receiver.recv_timeout(wait).ok()
        } else if let Some(key) = self.waiting_keys.pop_front() {
            return self.apply_key(key);
        } else if let Ok(event) = self.receiver.try_recv() {
            Some(event)
        } else {
            self.draw_and_wait(appearance)?
        };
        match event {
            Some(Event::Key(key)) => self.waiting_keys.push_back(key),
            Some(Event::EndingSignal(signal)) => return Ok(Some(Ending::Signal(signal))),
            Some(Event::SuspendRequested) => self.screen.suspend(SuspendScope::ThisProcess)?,
            Some(Event::Continued) => self.screen.take_over()?,
            Some(Event::Resized) => self.screen.forget_contents(),
            Some(Event::Loaded(update)) => self.apply_load_update(*update)?,
            None => {}
        }
        Ok(None)
    }

    fn draw_and_wait(&mut self, appearance: &Appearance) -> Result<Option<Event>> {
        let loading_time = self.running_load.as_ref().map(|load| load.started_at.elapsed());
        self.screen
            .draw(|frame| draw::draw(frame, &mut self.browser, appearance, loading_time))
            .context("cannot write to the terminal")?;
        Ok(match loading_time {
            Some(_) => self.receiver.recv_timeout(LOADING_REDRAW_INTERVAL).ok(),
            None => self.receiver.recv().ok(),
        })
    }

    fn time_left_to_wait_for_first_rows(&self) -> Option<Duration> {
        if self.browser.page().listing.is_some() {
            return None;
        }
        let deadline = self.running_load.as_ref()?.started_at + FIRST_ROWS_WAIT;
        deadline.checked_duration_since(Instant::now())
    }

    /// Makes the running load the one that the current screen needs, and cancels any other.
    fn start_or_cancel_load(&mut self) -> Result<()> {
        self.loader.cache_local_trees(&self.browser.entered_tree_tops());
        let page = self.browser.page();
        let Some(options) = page.pending_load(&self.browser.settings) else {
            self.running_load = None;
            return Ok(());
        };
        let is_needed = |load: &RunningLoad| load.place == page.place && load.options == options;
        if !self.running_load.as_ref().is_some_and(is_needed) {
            let sender = self.sender.clone();
            let report = move |update| events::send(&sender, Event::Loaded(Box::new(update)));
            let load = self.loader.start(page.place.clone(), options, report);
            self.running_load = Some(load.context("cannot start a thread")?);
        }
        Ok(())
    }

    fn apply_key(&mut self, key: KeyEvent) -> Result<Option<Ending>> {
        match handle_key(&mut self.browser, key) {
            Some(KeyEffect::Quit) => return Ok(Some(Ending::Quit(self.completeness()))),
            Some(KeyEffect::EndWithSignal(signal)) => return Ok(Some(Ending::Signal(signal))),
            Some(KeyEffect::Suspend) => self.screen.suspend(SuspendScope::ProcessGroup)?,
            Some(KeyEffect::RedrawAll) => self.screen.forget_contents(),
            Some(KeyEffect::Reload) => {
                self.running_load = None;
                if let Place::Usage { selection, .. } = &self.browser.page().place {
                    self.loader.forget_cached_totals(selection);
                }
                self.browser.mark_stale();
            }
            None => {}
        }
        Ok(None)
    }

    /// Returns whether the current screen lacks a node or a directory.
    fn completeness(&self) -> Completeness {
        let page = self.browser.page();
        let has_gaps = page.has_finished_loading()
            && page.listing.as_ref().is_some_and(|listing| !listing.coverage.is_complete());
        Completeness::complete_if(page.error.is_none() && !has_gaps)
    }

    fn apply_load_update(&mut self, update: LoadUpdate) -> Result<()> {
        // An update may still arrive from a load that has been cancelled.
        let Some(load) = self.running_load.as_ref().filter(|load| load.id == update.load_id) else {
            return Ok(());
        };
        let options = load.options;
        let is_first_answer = self.unproven_start.take().as_ref() == Some(&load.place);
        let can_go_on_without_it = load.place == Place::Disks;
        match update.progress {
            LoadProgress::Estimate(listing) => {
                self.browser.show_estimate(listing, options);
                return Ok(());
            }
            LoadProgress::Answer(listing) => self.browser.show_answer(listing, options),
            LoadProgress::Failed(error) => {
                // A wrong PATH or a stopped node ends the command, as it ends any other. If only
                // the disks cannot be listed, the roots can still be browsed.
                if is_first_answer && (!can_go_on_without_it || error.is::<NodeNotRunning>()) {
                    return Err(error);
                }
                self.browser.page_mut().show_error(format!("{error:#}"), options);
            }
        }
        self.running_load = None;
        Ok(())
    }
}
