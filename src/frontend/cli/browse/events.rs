//! Gathers everything that the browser waits for into one channel: keys, signals and answers.
//!
//! Each source has a thread that blocks on it, so that an idle browser uses no processor time.

use std::io;
use std::sync::mpsc::Sender;
use std::thread;
use std::time::Duration;

use ratatui::crossterm::event::{self as terminal_event, KeyEvent, KeyEventKind};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use signal_hook::consts::{SIGCONT, SIGHUP, SIGTSTP};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use super::load::LoadUpdate;
use super::terminal::ENDING_SIGNALS;

/// How long a signal waits for the terminal to be restored. A terminal that has stopped taking
/// output must not keep the process alive.
const RESTORE_TIMEOUT: Duration = Duration::from_secs(5);

pub enum Event {
    Key(KeyEvent),
    Resized,
    /// A signal asks the process to end. A terminal that was closed counts as SIGHUP.
    EndingSignal(i32),
    /// Another process has sent SIGTSTP.
    SuspendRequested,
    /// The process has been stopped, and runs again.
    Continued,
    Loaded(Box<LoadUpdate>),
}

/// Starts the thread that receives signals. This must come before the terminal is taken over.
pub fn watch_signals(events: Sender<Event>) -> io::Result<()> {
    let mut signals = Signals::new(ENDING_SIGNALS.into_iter().chain([SIGTSTP, SIGCONT]))?;
    thread::Builder::new().spawn(move || {
        for signal in signals.forever() {
            match signal {
                SIGTSTP => send(&events, Event::SuspendRequested),
                SIGCONT => send(&events, Event::Continued),
                _ => {
                    send(&events, Event::EndingSignal(signal));
                    thread::sleep(RESTORE_TIMEOUT);
                    end_with_signal(signal);
                }
            }
        }
    })?;
    Ok(())
}

/// Starts the threads that read keys, and that notice when the terminal is closed.
pub fn watch_terminal(events: Sender<Event>) -> io::Result<()> {
    let hangup_events = events.clone();
    // Crossterm retries for ever on a closed terminal, and SIGHUP does not always come.
    thread::Builder::new().spawn(move || {
        wait_for_hangup();
        send(&hangup_events, Event::EndingSignal(SIGHUP));
    })?;
    thread::Builder::new().spawn(move || {
        loop {
            match terminal_event::read() {
                Ok(terminal_event::Event::Key(key)) if key.kind != KeyEventKind::Release => {
                    send(&events, Event::Key(key));
                }
                Ok(terminal_event::Event::Resize(..)) => send(&events, Event::Resized),
                Ok(_) => {}
                Err(_) => return send(&events, Event::EndingSignal(SIGHUP)),
            }
        }
    })?;
    Ok(())
}

fn wait_for_hangup() {
    let stdin = io::stdin();
    // With no flags, `poll` reports only a hangup or an error.
    let mut watched = [PollFd::new(&stdin, PollFlags::empty())];
    while poll(&mut watched, None) == Err(Errno::INTR) {}
}

pub fn send(events: &Sender<Event>, event: Event) {
    // Sending fails only when the browser is ending, and then no event matters.
    let _ = events.send(event);
}

/// Ends the process as the signal would have, so that the parent process sees why it ended.
pub fn end_with_signal(signal: i32) -> ! {
    // This returns only for a signal that it does not know, and the exit below stands in for it.
    let _ = emulate_default_handler(signal);
    std::process::exit(128 + signal)
}
