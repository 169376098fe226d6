//! The flags that every command of `glance` accepts.

use std::ffi::OsString;

use clap::Args;

use crate::frontend::output::OutputOptions;

// These flags choose the node to ask and the output format. This is not a doc comment, because clap
// would make that the title of the command that includes them.
#[derive(Args)]
#[command(next_help_heading = "Whom to ask")]
pub struct GlobalArgs {
    /// The state directory of the node to ask [default: your own node's, else the system's]
    #[arg(long, global = true, env = "GLANCE_STATE_DIR", value_name = "DIR")]
    pub state_dir: Option<OsString>,

    /// Read this machine's file system directly, without asking a node
    #[arg(long, global = true)]
    pub local: bool,

    /// Query only the nodes whose names match; repeatable
    #[arg(long, global = true, value_name = "GLOB")]
    pub node: Vec<String>,

    #[command(flatten)]
    pub output: OutputOptions,
}
