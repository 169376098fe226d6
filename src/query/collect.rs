//! Turns the entries that one thread selects into its share of the answer.

use std::sync::Arc;

use parking_lot::Mutex;

use super::expr::{Subject, binary};
use super::rows::pack;
use super::{
    Entry, Function, Grouping, HardLinks, Keys, Kind, Op, Partial, Plan, Rows, Value, path,
};

#[derive(Clone)]
pub struct Collector {
    plan: Arc<Plan>,
    /// Shared by all the threads of an exact walk. A sample cannot know which names of a file it
    /// will meet, so without this each name is charged an equal part.
    links: Option<Arc<Mutex<HardLinks>>>,
    partial: Partial,
    /// Rows of a plan that streams, until they are passed on.
    pub rows: Rows,
    key: Vec<u8>,
}

impl Collector {
    pub fn new(plan: Arc<Plan>, links: Option<Arc<Mutex<HardLinks>>>) -> Self {
        Self { partial: Partial::new(&plan), plan, links, rows: Rows::default(), key: Vec::new() }
    }

    pub fn add(&mut self, entry: &Entry<'_>) {
        let (plan, subject) = (&*self.plan, Subject::Entry(entry));
        let Some(grouping) = &plan.grouping else {
            let cells = plan.ranked_cells().map(|expr| expr.eval(subject));
            match plan.order.first() {
                None => self.rows.push(cells),
                Some(first)
                    if self.partial.ranking.has_room_for(&first.expr.eval(subject), plan) =>
                {
                    self.partial.ranking.push(cells.map(Value::into_owned).collect(), plan);
                }
                Some(_) => {}
            }
            return;
        };
        self.key.clear();
        pack_key(grouping, entry, &mut self.key);
        let groups = &mut self.partial.groups;
        let position = groups.position(&self.key);
        let has_other_names = entry.kind != Kind::Dir && entry.attributes.links > 1;
        for (index, aggregate) in grouping.aggregates.iter().enumerate() {
            let mut value = aggregate.argument.eval(subject);
            if aggregate.function == Function::SumOnce && has_other_names {
                value = match (&self.links, &value) {
                    (Some(links), &Value::Int(amount)) => {
                        links.lock().meet(
                            entry.attributes,
                            &self.key,
                            amount as u64,
                            groups,
                            index,
                        );
                        Value::Int(0)
                    }
                    _ => binary(Op::Divide, &value, &entry.attributes.links.into()),
                };
            }
            groups.tallies_mut(position)[index].add(value);
        }
    }

    pub fn footprint(&self) -> usize {
        self.partial.footprint()
    }

    /// Hands over what has been collected, and starts afresh.
    pub fn take(&mut self) -> Partial {
        let mut partial = std::mem::replace(&mut self.partial, Partial::new(&self.plan));
        if let (Some(links), Some(aggregate)) = (&self.links, self.plan.charged_once()) {
            std::mem::take(&mut *links.lock()).settle(&mut partial.groups, aggregate);
        }
        if let Some(Grouping { keys: Keys::Directories { .. }, .. }) = self.plan.grouping {
            partial.groups = partial.groups.rolled_up();
        }
        partial
    }
}

fn pack_key(grouping: &Grouping, entry: &Entry<'_>, into: &mut Vec<u8>) {
    match &grouping.keys {
        Keys::Values(keys) => {
            keys.iter().for_each(|key| pack(&key.eval(Subject::Entry(entry)), into))
        }
        Keys::Directories { depth } => {
            // A file has a row of its own only if it is where the query started.
            let deepest =
                if entry.kind == Kind::Dir { entry.depth } else { entry.depth.saturating_sub(1) };
            let depth = deepest.min(*depth);
            pack(&Value::borrowed(path::ancestor(entry.path, entry.depth - depth)), into);
            pack(&depth.into(), into);
        }
    }
}
