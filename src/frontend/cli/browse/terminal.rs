//! Takes over the terminal, and gives it back in its former state however the browser ends.

use std::io::{self, BufWriter, IsTerminal, Stdout};
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Result, ensure};
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::style::{Attribute, SetAttribute};
use ratatui::crossterm::terminal::{
    self, DisableLineWrap, EnableLineWrap, EnterAlternateScreen, LeaveAlternateScreen,
};
use ratatui::crossterm::{cursor, execute};
use ratatui::layout::Rect;
use ratatui::{Frame, Terminal, TerminalOptions, Viewport};
use signal_hook::consts::{SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};

/// The signals that end the process, and before which the terminal must be restored.
pub const ENDING_SIGNALS: [i32; 7] = [SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM];
/// The exit status with which Rust ends a program that has panicked.
const PANIC_STATUS: i32 = 101;
/// The size to assume for a terminal that reports none, as a serial line does.
const DEFAULT_AREA: Rect = Rect::new(0, 0, 80, 24);
/// A frame of up to this size reaches the terminal in one write, and so does not flicker.
const OUTPUT_BUFFER_BYTES: usize = 64 << 10;

/// Fails unless the user is at a terminal that can show a full screen.
pub fn require_terminal() -> Result<()> {
    const ALTERNATIVE: &str = "`glance df` and `glance du` print the same figures";
    ensure!(
        io::stdin().is_terminal() && io::stdout().is_terminal(),
        "browse needs a terminal for its input and output; over ssh use `ssh -t`, and in a script \
         {ALTERNATIVE}"
    );
    ensure!(
        std::env::var_os("TERM").is_none_or(|name| name != "dumb"),
        "browse needs a terminal that can move its cursor, and TERM is dumb; {ALTERNATIVE}"
    );
    Ok(())
}

/// Which processes to stop when the browser is suspended.
#[derive(Clone, Copy)]
pub enum SuspendScope {
    /// The whole job, as the terminal does on Ctrl-Z. It may include a script that runs the browser.
    ProcessGroup,
    ThisProcess,
}

/// The terminal, in raw mode and on its alternate screen. Dropping this restores it.
pub struct FullScreen {
    /// This is never dropped, because ratatui then panics if the terminal has been closed.
    terminal: ManuallyDrop<Terminal<CrosstermBackend<BufWriter<Stdout>>>>,
    /// The size of the last frame, or `None` if the next one must be drawn from scratch.
    drawn_area: Option<Rect>,
    /// While this is set, the ending signals take effect at once.
    is_restored: Arc<AtomicBool>,
}

impl FullScreen {
    pub fn enter() -> io::Result<Self> {
        let is_restored = Arc::new(AtomicBool::new(true));
        for signal in ENDING_SIGNALS {
            signal_hook::flag::register_conditional_default(signal, is_restored.clone())?;
        }
        restore_and_exit_on_panic(is_restored.clone());
        let backend =
            CrosstermBackend::new(BufWriter::with_capacity(OUTPUT_BUFFER_BYTES, io::stdout()));
        let options = TerminalOptions { viewport: Viewport::Fixed(DEFAULT_AREA) };
        let terminal = ManuallyDrop::new(Terminal::with_options(backend, options)?);
        let mut screen = Self { terminal, drawn_area: None, is_restored };
        screen.take_over()?;
        Ok(screen)
    }

    /// Sets the terminal up, as is needed again after another program has had it.
    pub fn take_over(&mut self) -> io::Result<()> {
        // Crossterm does nothing if it believes that the terminal is still in raw mode.
        terminal::disable_raw_mode()?;
        // In the background, this stops the process until the user brings it to the foreground.
        terminal::enable_raw_mode()?;
        self.is_restored.store(false, SeqCst);
        self.drawn_area = None;
        // Without wrapping, a name that the terminal draws wider than expected spoils no other line.
        execute!(io::stdout(), EnterAlternateScreen, DisableLineWrap)
    }

    /// Makes the next frame replace everything on the screen.
    pub fn forget_contents(&mut self) {
        self.drawn_area = None;
    }

    pub fn draw(&mut self, render: impl FnOnce(&mut Frame<'_>)) -> io::Result<()> {
        let area = match terminal::size()? {
            (0, _) | (_, 0) => DEFAULT_AREA,
            (columns, rows) => Rect::new(0, 0, columns, rows),
        };
        if self.drawn_area != Some(area) {
            self.terminal.resize(area)?;
            self.drawn_area = Some(area);
        }
        self.terminal.draw(render)?;
        Ok(())
    }

    /// Hands the terminal back to the shell, and returns when the user resumes the browser.
    pub fn suspend(&mut self, scope: SuspendScope) -> io::Result<()> {
        restore(&self.is_restored);
        stop_until_continued(scope);
        self.take_over()
    }
}

impl Drop for FullScreen {
    fn drop(&mut self) {
        restore(&self.is_restored);
    }
}

/// Puts the terminal back as it was, unless that has been done.
fn restore(is_restored: &AtomicBool) {
    if is_restored.load(SeqCst) {
        return;
    }
    // These fail only if the terminal has been closed, and then there is nothing to restore.
    let _ = terminal::disable_raw_mode();
    let reset = SetAttribute(Attribute::Reset);
    let _ = execute!(io::stdout(), reset, EnableLineWrap, LeaveAlternateScreen, cursor::Show);
    is_restored.store(true, SeqCst);
}

/// Makes a panic on any thread restore the terminal, print its message there, and end the process.
fn restore_and_exit_on_panic(is_restored: Arc<AtomicBool>) {
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // The lock is never released, so that no other thread draws over the message.
        let _stdout = io::stdout().lock();
        restore(&is_restored);
        print_panic(panic);
        std::process::exit(PANIC_STATUS);
    }));
}

/// Stops with the default action of SIGTSTP. Unlike SIGSTOP, that does nothing where no shell could
/// resume the process.
fn stop_until_continued(scope: SuspendScope) {
    // SAFETY: A zeroed `sigaction` is valid, and means the default action. Both pointers refer to
    // locals that outlive the calls, and the former handler is put back unchanged.
    unsafe {
        let default_action: libc::sigaction = std::mem::zeroed();
        let mut former_action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGTSTP, &default_action, &mut former_action);
        match scope {
            SuspendScope::ProcessGroup => libc::kill(0, libc::SIGTSTP),
            SuspendScope::ThisProcess => libc::raise(libc::SIGTSTP),
        };
        libc::sigaction(libc::SIGTSTP, &former_action, std::ptr::null_mut());
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::io::Read;
    use std::process::Command;

    use rustix::fs::{Mode, OFlags, open};
    use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};

    use super::*;

    /// The variable that tells a copy of the test program to play the browser that panics.
    const CHILD_VARIABLE: &str = "GLANCE_TEST_PANICS_IN_FULL_SCREEN";

    #[test]
    fn a_panic_on_any_thread_restores_the_terminal_before_its_message() {
        if std::env::var_os(CHILD_VARIABLE).is_some() {
            let _screen = FullScreen::enter().unwrap();
            std::thread::spawn(|| panic!("a planted fault")).join().unwrap();
        }
        let master =
            openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        unlockpt(&master).unwrap();
        let name = ptsname(&master, Vec::new()).unwrap();
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let terminal = || open(&name, flags, Mode::empty()).unwrap();
        let modes = || Command::new("stty").arg("-g").stdin(terminal()).output().unwrap().stdout;
        let modes_before = modes();

        let status = Command::new(std::env::current_exe().unwrap())
            .args(["--nocapture", "a_panic_on_any_thread_restores_the_terminal"])
            .env(CHILD_VARIABLE, "1")
            .env("RUST_BACKTRACE", "0")
            .stdin(terminal())
            .stdout(terminal())
            .stderr(terminal())
            .status()
            .unwrap();

        assert_eq!(status.code(), Some(PANIC_STATUS));
        assert!(!modes_before.is_empty());
        assert_eq!(modes(), modes_before);
        let mut output = Vec::new();
        // Reading ends with an error, which says that nobody has the terminal open any more.
        File::from(master).read_to_end(&mut output).unwrap_err();
        let output = String::from_utf8_lossy(&output);
        let (_, after_restoring) = output.split_once("\x1b[?1049l").expect(&output);
        assert!(after_restoring.contains("a planted fault"), "{output}");
    }
}
