//! The summary of a root that has a catalog, which it follows.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use tracing::debug;

use super::root_keys::Draft;
use super::{Assignment, Desk};
use crate::engine::catalog::{Follower, Sighting};
use crate::engine::summary::{Delta, Key, Sign, Summary, Tag, Trust};
use crate::query::accounts::{self, Database};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A catalog that is being watched is never older than this when it has news.
const FRESH: Duration = Duration::from_secs(3);
/// How often the names of owners are looked up again, if no local account has changed.
const RENAME_EVERY: Duration = Duration::from_secs(60);

/// Returns the last summary that it published.
pub fn run(desk: &Desk, assignment: &Assignment, mut follower: Follower) -> Summary {
    let mut last = Summary::default();
    while !desk.is_ending(assignment) {
        follow(desk, assignment, &mut follower, &mut last);
        desk.publish(assignment, None, Vec::new(), |part| {
            (part.trust, part.edition) = (Trust::Open, follower.edition)
        });
        follower.wait(LOOK_EVERY);
    }
    last
}

/// Until the catalog is gone.
fn follow(desk: &Desk, assignment: &Assignment, follower: &mut Follower, last: &mut Summary) {
    let (mut draft, mut owners) = (Draft::new(assignment.reads_xml), Owners::default());
    let (mut start, mut dated, mut is_first) = (None, None, true);
    while !desk.is_ending(assignment) {
        let Some(stand) = follower.advance(|old, new| take(&mut draft, &mut owners, old, new))
        else {
            return;
        };
        let has_moved = start.as_ref().map(Arc::as_ptr) != stand.start.as_ref().map(Arc::as_ptr);
        if let Some(start) = stand.start.as_ref().filter(|_| owners.may_have_changed() || has_moved)
        {
            draft.set_others(start, owners.keys());
        }
        start = stand.start;
        let (summary, mut delta) = draft.counters.commit();
        if std::mem::take(&mut is_first) {
            delta = Delta::between(last, &summary);
        }
        *last = summary.clone();

        dated = dated.filter(|&(date, _)| Some(date) == stand.current);
        dated = dated.or_else(|| Some((stand.current?, instant(stand.current?)?)));
        let change = (!delta.0.is_empty()).then_some((summary, delta));
        desk.publish(assignment, change, draft.not_entered(), |part| {
            part.trust = match dated {
                Some((_, then)) if then.elapsed() < FRESH => Trust::Current(then),
                Some((_, then)) => Trust::AsOf(then),
                None => Trust::Open,
            };
            (part.edition, part.trouble) = (follower.edition, draft.trouble());
        });
        follower.wait(LOOK_EVERY);
    }
}

fn instant(date: SystemTime) -> Option<Instant> {
    Instant::now().checked_sub(date.elapsed().unwrap_or_else(|ahead| ahead.duration()))
}

fn take(
    draft: &mut Draft,
    owners: &mut Owners,
    old: Option<Sighting<'_>>,
    new: Option<Sighting<'_>>,
) {
    let nature =
        |seen: Option<Sighting<'_>>| seen.map(|seen| (seen.kind, seen.has_failed, seen.boundary));
    for (seen, sign) in [(new, Sign::Add), (old, Sign::Remove)] {
        let Some(seen) = seen else { continue };
        owners.count(seen, sign);
        if nature(old) != nature(new) {
            draft.count(seen, sign);
        }
    }
    if let Some(seen) = new.or(old) {
        draft.read(seen.path, new.map(|new| new.kind));
    }
}

/// An account can be renamed with no change to any file, so these are counted by number.
#[derive(Default)]
struct Owners {
    /// For each uid and gid, how many entries have both.
    counts: HashMap<(u32, u32), i64>,
    /// When their names were last looked up, and when the local accounts had changed by then.
    named: Option<(Instant, [Option<SystemTime>; 2])>,
}

impl Owners {
    fn count(&mut self, seen: Sighting<'_>, sign: Sign) {
        let ids = (seen.attributes.uid, seen.attributes.gid);
        let count = self.counts.entry(ids).or_default();
        let was_none = *count == 0;
        *count += sign as i64;
        if *count == 0 {
            self.counts.remove(&ids);
        } else if !was_none {
            return;
        }
        self.named = None;
    }

    fn may_have_changed(&self) -> bool {
        self.named
            .is_none_or(|(then, dates)| then.elapsed() > RENAME_EVERY || dates != account_dates())
    }

    fn keys(&mut self) -> Vec<Key> {
        self.named = Some((Instant::now(), account_dates()));
        accounts::forget_names();
        let mut keys = Vec::new();
        for &(uid, gid) in self.counts.keys() {
            keys.extend([Tag::Uid(uid), Tag::Gid(gid)].map(Key::tag));
            match (accounts::name(Database::Users, uid), accounts::name(Database::Groups, gid)) {
                (Ok(owner), Ok(group)) => {
                    keys.extend([Tag::Owner(&owner), Tag::Group(&group)].map(Key::tag));
                }
                (Err(error), _) | (_, Err(error)) => {
                    debug!("{error}, so the summary rules out no owner or group for now");
                    return vec![Key::tag(Tag::NoAttributes)];
                }
            }
        }
        keys
    }
}

fn account_dates() -> [Option<SystemTime>; 2] {
    ["/etc/passwd", "/etc/group"].map(|file| std::fs::metadata(file).ok()?.modified().ok())
}
