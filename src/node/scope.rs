//! The files that one machine answers for, and running a plan over them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::config::RootConfig;
use crate::estimate;
use crate::overlay::Share;
use crate::query::{Partial, Pattern, Plan, QueryError};
use crate::tree::{self, Control, Disk, Request, Root, Survey};

/// Under a time limit, finding the starting points gets a quarter of it, or this if that is more.
const LEAST_TO_LOCATE: Duration = Duration::from_millis(40);

pub struct Scope {
    pub node: String,
    /// Without roots, any path that a plan names is in scope.
    pub roots: Option<Vec<Root>>,
    pub excludes: Vec<Pattern>,
}

impl Scope {
    /// Blocks until the plan has run, or `control` stops it.
    pub fn run(
        &self,
        plan: &Arc<Plan>,
        share: &Share,
        control: &mut Control<'_>,
    ) -> Result<Partial, QueryError> {
        let patience = plan.budget.timeout.map(|timeout| (timeout / 4).max(LEAST_TO_LOCATE));
        let deadline = patience.map(|patience| Instant::now() + patience);
        let located = tree::locate(&self.requests(plan, share), &self.excludes, deadline)?;
        let survey =
            Survey::new(Disk::new(), plan.clone(), &self.node, located, self.excludes.clone());
        estimate::run(&Arc::new(survey), control)
    }

    fn requests(&self, plan: &Plan, share: &Share) -> Vec<Request> {
        let paths = || (0..).map(Some).zip(&plan.paths);
        let Some(roots) = &self.roots else {
            return paths()
                .map(|(position, path)| Request { root: None, path: path.clone(), position })
                .collect();
        };
        let mut requests = Vec::new();
        for root in roots {
            let whole = plan.paths.is_empty().then_some((None, &root.path));
            let wanted =
                paths().chain(whole).filter(|(position, _)| share.includes(&root.path, *position));
            requests.extend(wanted.map(|(position, path)| Request {
                root: Some(root.clone()),
                path: path.clone(),
                position,
            }));
        }
        requests
    }
}

/// Looks up what each root holds now. One that cannot be reached comes with the reason.
pub async fn identify(configs: &[RootConfig]) -> anyhow::Result<Vec<(Root, Option<String>)>> {
    let paths: Vec<Vec<u8>> = configs.iter().map(RootConfig::bytes).collect();
    let mut roots = tokio::task::spawn_blocking(move || tree::identify(&paths)).await??;
    for ((root, _), config) in roots.iter_mut().zip(configs) {
        root.volume = config.shared_as.clone().or(root.volume.take());
    }
    Ok(roots)
}
