//! Asks the user to confirm a change that cannot be undone.

use std::io::{self, IsTerminal, Write};

use anyhow::{Context, Result, ensure};

/// Returns whether a person can both see a question and answer it. A script has no terminal.
pub fn is_interactive() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// Asks "Continue?" on the terminal, and fails unless the answer is yes.
pub fn ask_to_continue() -> Result<()> {
    write!(io::stderr(), "Continue? [y/N] ").context("cannot ask whether to continue")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).context("cannot read the answer; nothing was changed")?;
    let is_yes = matches!(answer.trim().to_lowercase().as_str(), "y" | "yes");
    ensure!(is_yes, "nothing was changed; answer y, or give --yes, to go ahead");
    Ok(())
}
