//! Applies a step that may block for ever, such as a `stat` on a dead mount, to each of many items.
//!
//! The steps run on another thread, many at a time, since a hand-over for each would cost more than
//! the step does. If one hangs, its thread is abandoned and a new one continues with the rest.

use std::any::TypeId;
use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::timed_calls::TimeoutCallRunner;

/// How long the other thread works before the caller can check whether to stop.
const TIME_SLICE: Duration = Duration::from_millis(50);
/// A time slice that has not ended after this long counts as hung.
const TIME_SLICE_TIMEOUT: Duration = Duration::from_secs(2);
/// The remaining items are skipped after this many hangs, which bounds the total delay.
const MAX_HANGS: usize = 2;

/// The groups on which a thread is stuck. Later calls skip them at once, so that a dead mount costs
/// one thread and one delay, and not one of each for every query.
static STUCK_GROUPS: Mutex<Vec<StuckGroup>> = Mutex::new(Vec::new());

struct StuckGroup {
    /// The type of the step, since each step has its own kind of group.
    step_type: TypeId,
    group: u64,
    /// A token that the abandoned thread holds until its call returns.
    thread_token: Weak<()>,
}

/// What [`map_with_timeout`] has computed, and what it has left out.
pub struct TimedSteps<Output> {
    pub outputs: Vec<Output>,
    /// How many items have no output, because of a hang or because the caller stopped.
    pub skipped_count: usize,
}

struct Progress<Item, Output> {
    pending: VecDeque<Item>,
    /// The group of the item whose step was started last.
    current_group: Option<u64>,
    outputs: Vec<Output>,
}

/// Applies `step` to each item in turn. If it hangs, the other items of the same group, such as
/// the other files of a mount, are skipped.
pub fn map_with_timeout<Item, Output, Step>(
    mut items: Vec<Item>,
    group_of: fn(&Item) -> u64,
    must_stop: &dyn Fn() -> bool,
    step: Step,
) -> TimedSteps<Output>
where
    Item: Send + 'static,
    Output: Send + 'static,
    Step: Fn(Item) -> Output + Send + Sync + 'static,
{
    let item_count = items.len();
    let step_type = TypeId::of::<Step>();
    let stuck_groups = groups_still_stuck(step_type);
    items.retain(|item| !stuck_groups.contains(&group_of(item)));

    let progress = Progress { pending: items.into(), current_group: None, outputs: Vec::new() };
    let progress = Arc::new(Mutex::new(progress));
    let step = Arc::new(step);
    let mut runner = TimeoutCallRunner::default();
    let mut hang_count = 0;
    while hang_count < MAX_HANGS && !must_stop() && !progress.lock().pending.is_empty() {
        let shared_progress = progress.clone();
        let step = step.clone();
        let token = Arc::new(());
        let thread_token = Arc::downgrade(&token);
        let work = move || {
            run_time_slice(&shared_progress, group_of, &*step);
            drop(token);
        };
        if runner.run(TIME_SLICE_TIMEOUT, work).is_ok() {
            continue;
        }
        hang_count += 1;
        let mut progress = progress.lock();
        if let Some(group) = progress.current_group {
            progress.pending.retain(|item| group_of(item) != group);
            STUCK_GROUPS.lock().push(StuckGroup { step_type, group, thread_token });
        }
    }
    let outputs = std::mem::take(&mut progress.lock().outputs);
    TimedSteps { skipped_count: item_count - outputs.len(), outputs }
}

fn groups_still_stuck(step_type: TypeId) -> Vec<u64> {
    let mut stuck_groups = STUCK_GROUPS.lock();
    stuck_groups.retain(|stuck| stuck.thread_token.strong_count() > 0);
    let of_this_step = stuck_groups.iter().filter(|stuck| stuck.step_type == step_type);
    of_this_step.map(|stuck| stuck.group).collect()
}

fn run_time_slice<Item, Output>(
    progress: &Mutex<Progress<Item, Output>>,
    group_of: fn(&Item) -> u64,
    step: &impl Fn(Item) -> Output,
) {
    let started = Instant::now();
    while started.elapsed() < TIME_SLICE {
        // The lock is released during the step, so that a hung thread does not keep it.
        let item = {
            let mut progress = progress.lock();
            let Some(item) = progress.pending.pop_front() else { return };
            progress.current_group = Some(group_of(&item));
            item
        };
        let output = step(item);
        progress.lock().outputs.push(output);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hang_skips_only_the_rest_of_its_group() {
        let gate = Arc::new(Mutex::new(()));
        let _closed = gate.lock();
        let shared_gate = gate.clone();
        let step = move |item: u64| {
            if item == 20 {
                drop(shared_gate.lock());
            }
            item
        };
        let run = |items| map_with_timeout(items, |item| item / 10, &|| false, step.clone());

        let steps = run(vec![10, 20, 11, 21, 30]);
        assert_eq!(steps.outputs, [10, 11, 30]);
        assert_eq!(steps.skipped_count, 2);
        assert_eq!(run(vec![21, 30]).outputs, [30], "the group is skipped while it still hangs");
    }
}
