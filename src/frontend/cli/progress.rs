//! Shows the running estimate of a slow query on the terminal, and lets Ctrl-C accept it as the answer.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use rustix::fs::{FileType, fstat};
use signal_hook::consts::SIGINT;

use crate::frontend::output::{RunningEstimateFormatter, format_missing_node_names};
use crate::query::{Answer, PartialResult, Plan};

/// A query that ends within this time shows no progress.
const DISPLAY_DELAY: Duration = Duration::from_millis(300);
const MAX_PREVIEW_ROWS: usize = 12;
const PROGRESS_BAR_STEPS: u64 = 1000;

/// A progress bar with a table of the current estimate above it. Dropping it clears both.
pub struct ProgressDisplay {
    estimate_formatter: RunningEstimateFormatter,
    started_at: Instant,
    /// This is `None` until the first estimate is shown.
    bar: Option<ProgressBar>,
}

/// Returns whether the plan has a running estimate, and there is a terminal to draw it on.
///
/// Nothing is drawn if standard output is a pipe, since a pager may be using the terminal.
pub fn can_show_progress(plan: &Plan) -> bool {
    let stdout_type = fstat(std::io::stdout()).map(|stat| FileType::from_raw_mode(stat.st_mode));
    std::io::stderr().is_terminal()
        && !ProgressDrawTarget::stderr().is_hidden()
        && stdout_type != Ok(FileType::Fifo)
        && plan.supports_running_estimates()
}

/// Returns a flag that the first Ctrl-C sets. A second Ctrl-C ends the process.
pub fn register_ctrl_c_flag() -> std::io::Result<Arc<AtomicBool>> {
    let is_interrupted = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register_conditional_default(SIGINT, is_interrupted.clone())?;
    signal_hook::flag::register(SIGINT, is_interrupted.clone())?;
    Ok(is_interrupted)
}

impl ProgressDisplay {
    pub fn new(preview: RunningEstimateFormatter, started_at: Instant) -> Self {
        Self { estimate_formatter: preview, started_at, bar: None }
    }

    /// Redraws the display with a newer estimate.
    pub fn show_estimate(&mut self, estimate: PartialResult, plan: &Plan) {
        if !plan.budget.wants_running_estimates || self.started_at.elapsed() < DISPLAY_DELAY {
            return;
        }
        // An error in an estimate recurs in the final answer, and is reported there.
        let Ok(Answer { rows, cost, node_reports: nodes, .. }) =
            Answer::running_estimate(estimate, plan)
        else {
            return;
        };
        let bar = self.bar.get_or_insert_with(|| {
            let template =
                "{msg}{bar:24} {percent:>2}%  {prefix}  {elapsed}  Ctrl-C settles for this";
            let style =
                ProgressStyle::with_template(template).unwrap_or(ProgressStyle::default_bar());
            ProgressBar::new(PROGRESS_BAR_STEPS)
                .with_style(style)
                .with_elapsed(self.started_at.elapsed())
        });
        let mut table =
            self.estimate_formatter.format_table(&rows[..rows.len().min(MAX_PREVIEW_ROWS)]);
        if rows.len() > MAX_PREVIEW_ROWS {
            table += &format!("and {} more\n", rows.len() - MAX_PREVIEW_ROWS);
        }
        if let Some(missing) = format_missing_node_names(&nodes) {
            table += &format!("Not counted so far: {missing}\n");
        }
        bar.set_message(table);
        let fraction_done =
            cost.sampling_entries_done as f64 / cost.sampling_entries_expected.max(1) as f64;
        bar.update(|state| {
            state.set_pos((fraction_done.min(0.99) * PROGRESS_BAR_STEPS as f64) as u64)
        });
        bar.set_prefix(format!("{} directories", cost.dirs_read));
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}
