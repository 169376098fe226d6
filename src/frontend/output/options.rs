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
}

impl OutputOptions {
    pub(super) fn cell_style(&self, zone: &TimeZone) -> CellStyle {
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
    /// Returns the format that `--json` or `--csv` asks for, or `None` if neither was given.
    pub fn from_flags(options: &OutputOptions) -> Result<Option<Self>> {
        match (options.json, options.csv) {
            (true, true) => bail!("give --json or --csv, not both"),
            (true, false) => Ok(Some(Self::Json)),
            (false, true) => Ok(Some(Self::Csv)),
            (false, false) => Ok(None),
        }
    }

    /// Returns the format that `--json` or `--csv` asks for, and otherwise a plain table.
    pub fn from_flags_or_table(options: &OutputOptions) -> Result<Self> {
        Ok(Self::from_flags(options)?.unwrap_or(Self::Table { path_last: false }))
    }
}
