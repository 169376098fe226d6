//! A slow query's running estimate on the terminal, and Ctrl-C to settle for it.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use rustix::fs::{FileType, fstat};
use signal_hook::consts::SIGINT;

use crate::frontend::output::{self, EstimatePreview};
use crate::query::{Answer, Partial, Plan};

/// A query that ends within this shows nothing on the way.
const DISPLAY_DELAY: Duration = Duration::from_millis(300);
const MAX_PREVIEW_ROWS: usize = 12;
const PROGRESS_BAR_STEPS: u64 = 1000;

/// Dropping it clears the display.
pub struct ProgressDisplay {
    preview: EstimatePreview,
    began: Instant,
    bar: Option<ProgressBar>,
}

/// Whether there is a terminal to draw on, which no pager at the end of a pipe may be using.
pub fn can_show_progress(plan: &Plan) -> bool {
    let output = fstat(std::io::stdout()).map(|stat| FileType::from_raw_mode(stat.st_mode));
    std::io::stderr().is_terminal()
        && !ProgressDrawTarget::stderr().is_hidden()
        && output != Ok(FileType::Fifo)
        && plan.has_running_estimate()
}

/// A flag that the first Ctrl-C sets. A second ends the process.
pub fn catch_interrupt() -> std::io::Result<Arc<AtomicBool>> {
    let is_interrupted = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register_conditional_default(SIGINT, is_interrupted.clone())?;
    signal_hook::flag::register(SIGINT, is_interrupted.clone())?;
    Ok(is_interrupted)
}

impl ProgressDisplay {
    pub fn new(preview: EstimatePreview, began: Instant) -> Self {
        Self { preview, began, bar: None }
    }

    pub fn show(&mut self, estimate: Partial, plan: &Plan) {
        if !plan.budget.wants_progress || self.began.elapsed() < DISPLAY_DELAY {
            return;
        }
        // A fault in an estimate will be in the answer too, which is the place to report it.
        let Ok(Answer { rows, cost, nodes, .. }) = Answer::running_estimate(estimate, plan) else {
            return;
        };
        let bar = self.bar.get_or_insert_with(|| {
            let layout =
                "{msg}{bar:24} {percent:>2}%  {prefix}  {elapsed}  Ctrl-C settles for this";
            let style =
                ProgressStyle::with_template(layout).unwrap_or(ProgressStyle::default_bar());
            ProgressBar::new(PROGRESS_BAR_STEPS)
                .with_style(style)
                .with_elapsed(self.began.elapsed())
        });
        let mut table = self.preview.table(&rows[..rows.len().min(MAX_PREVIEW_ROWS)]);
        if rows.len() > MAX_PREVIEW_ROWS {
            table += &format!("and {} more\n", rows.len() - MAX_PREVIEW_ROWS);
        }
        if let Some(missing) = output::missing_nodes(&nodes) {
            table += &format!("Not counted so far: {missing}\n");
        }
        bar.set_message(table);
        let part = cost.work_done as f64 / cost.work_expected.max(1) as f64;
        bar.update(|state| state.set_pos((part.min(0.99) * PROGRESS_BAR_STEPS as f64) as u64));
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
