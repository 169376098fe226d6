//! Lets a command take `-h` as GNU `du` and `df` do, where it does not ask for help.

use clap::{ArgAction, Args};

// Clap's own help flag is replaced by one that has no short form. `glance du -h`, with nothing after
// it, is still answered with help, by `cli::entry`. This is not a doc comment, because clap would
// make that the title of the command that includes these flags.
#[derive(Args)]
#[command(disable_help_flag = true)]
pub struct HumanReadableArgs {
    /// Changes nothing, since sizes have units already. By itself, -h prints a summary of the help
    #[arg(short = 'h', long)]
    human_readable: bool,

    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
}
