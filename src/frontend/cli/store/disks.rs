//! Runs `glance disk`, which lists, adds and removes the disks on which this node stores objects.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::args::DiskSubcommand;
use super::session::{StoreSession, block_on_with_state_dir};
use crate::engine::walk::to_absolute_path;
use crate::frontend::cli::client::unexpected_reply_error;
use crate::frontend::cli::completeness::Completeness;
use crate::frontend::cli::global_args::GlobalArgs;
use crate::frontend::output::status::disk_table;
use crate::frontend::output::{print_escaped_to_stderr, print_table};
use crate::rpc::{StoreCommand, StoreCommandReply};
use crate::store::DiskSpec;

/// Makes the change that the command asks for, if any, and then lists the disks.
pub fn run_disk_command(command: DiskSubcommand, global: &GlobalArgs) -> Result<Completeness> {
    let change = match command {
        DiskSubcommand::List => None,
        DiskSubcommand::Add { disk, options } => {
            let path = make_absolute(&disk.path)?;
            Some(StoreCommand::AddDisk(DiskSpec { path, ..disk }, options))
        }
        DiskSubcommand::Remove { path, options } => {
            Some(StoreCommand::RemoveDisk(make_absolute(&path)?, options))
        }
    };
    block_on_with_state_dir(global, async |state_dir| {
        let mut session = StoreSession::open(state_dir).await?;
        if let Some(change) = change {
            print_escaped_to_stderr(session.send_and_await_user_message(&change).await?);
        }
        let StoreCommandReply::Disks(disks) =
            session.send_and_await_reply(&StoreCommand::ListDisks).await?
        else {
            return Err(unexpected_reply_error());
        };
        print_table(disk_table(&disks), &global.output)?;
        Ok(Completeness::Complete)
    })
}

/// Makes a path absolute, because the node has another working directory than the client.
fn make_absolute(path: &Path) -> Result<PathBuf> {
    Ok(OsString::from_vec(to_absolute_path(path)?).into())
}
