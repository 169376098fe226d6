//! The flags that choose how output looks, and the formats that they choose among.

use anyhow::{Result, bail};
use jiff::tz::TimeZone;

use super::cell::{CellStyle, SizeUnits};

// The flags that choose the output format and the units of sizes. This is not a doc comment,
// because clap would make that the title of the command that includes these flags.
#[derive(clap::Args)]
pub struct OutputOptions {
    /// Print one JSON object, with the rows, their intervals, the nodes that answered and the cost
    #[arg(long, global = true, help_heading = "Output")]
    pub json: bool,

    /// Print comma-separated values, with a header
    #[arg(long, global = true, help_heading = "Output")]
    pub csv: bool,

    /// Show sizes in kB, MB and GB, not KiB, MiB and GiB
    #[arg(long, global = true, help_heading = "Output")]
    pub si: bool,

    /// Show sizes in bytes
    #[arg(long, global = true, help_heading = "Output")]
    pub bytes: bool,

    /// End each row with a NUL byte, and do not escape names. Cells are separated by tabs, and there
    /// is no header
    #[arg(short = '0', long, alias = "null", global = true, help_heading = "Output")]
    pub print0: bool,

    /// Leave out the header of a table or of CSV
    #[arg(long, global = true, help_heading = "Output")]
    pub no_header: bool,

    /// Leave out the last line, which says who answered. What is missing is still reported
    #[arg(short, long, global = true, help_heading = "Output")]
    pub quiet: bool,
}

impl OutputOptions {
    pub fn cell_style(&self, zone: &TimeZone) -> CellStyle {
        let sizes = match (self.bytes, self.si) {
            (true, _) => SizeUnits::Bytes,
            (false, true) => SizeUnits::Decimal,
            (false, false) => SizeUnits::Binary,
        };
        CellStyle { size_units: sizes, time_zone: zone.clone() }
    }
}

/// The format in which rows are written to standard output.
#[derive(Clone, Copy, PartialEq)]
pub enum OutputFormat {
    /// Aligned columns for people. `path_last` moves the path column to the end of the line, where
    /// its varying length does not push the other columns apart.
    Table {
        path_last: bool,
    },
    Json,
    Csv,
    /// Cells that are separated by tabs, in records that end with a NUL byte. `path_last` moves the
    /// path to the end of the record, where a tab in it cannot be mistaken for a separator.
    NulTerminated {
        path_last: bool,
    },
    /// One path for each row, as `find` prints them.
    Paths {
        with_node: bool,
        print0: bool,
    },
    /// The export format that `ncdu -f` reads.
    Ncdu {
        with_node: bool,
    },
}

impl OutputFormat {
    /// Returns the format that `--json`, `--csv` or `--print0` asks for, or `None` if none was given.
    pub fn from_flags(options: &OutputOptions) -> Result<Option<Self>> {
        match (options.json, options.csv, options.print0) {
            (true, true, _) => bail!("give --json or --csv, not both"),
            (false, false, true) => Ok(Some(Self::NulTerminated { path_last: true })),
            (_, _, true) => bail!("--print0 does not go with --json or --csv"),
            (true, false, false) => Ok(Some(Self::Json)),
            (false, true, false) => Ok(Some(Self::Csv)),
            (false, false, false) => Ok(None),
        }
    }

    /// Returns the format that the flags ask for, and otherwise a plain table.
    pub fn from_flags_or_table(options: &OutputOptions) -> Result<Self> {
        Ok(Self::from_flags(options)?.unwrap_or(Self::Table { path_last: false }))
    }
}
