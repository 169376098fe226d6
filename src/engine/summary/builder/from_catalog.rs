//! The summary of a root that has a catalog, which it follows.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use tracing::debug;

use super::root_keys::Draft;
use super::{Assignment, Desk};
use crate::engine::catalog::{CatalogEntry, CatalogFollower};
use crate::engine::summary::{
    CountChange, Summary, SummaryDelta, SummaryKey, SummaryTag, SummaryTrust,
};
use crate::query::accounts::{self, AccountDatabase};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A catalog that is being watched is never older than this when it has news.
const FRESH: Duration = Duration::from_secs(3);
/// How often the names of owners are looked up again, if no local account has changed.
const RENAME_EVERY: Duration = Duration::from_secs(60);

/// Returns the last summary that it published.
pub fn run(desk: &Desk, assignment: &Assignment, mut follower: CatalogFollower) -> Summary {
    let mut last = Summary::default();
    while !desk.is_ending(assignment) {
        follow(desk, assignment, &mut follower, &mut last);
        desk.publish(assignment, None, Vec::new(), |part| {
            (part.trust, part.edition) = (SummaryTrust::Incomplete, follower.revision)
        });
        follower.wait_for_change(LOOK_EVERY);
    }
    last
}

/// Until the catalog is gone.
fn follow(
    desk: &Desk,
    assignment: &Assignment,
    follower: &mut CatalogFollower,
    last: &mut Summary,
) {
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
            delta = SummaryDelta::between(last, &summary);
        }
        *last = summary.clone();

        dated = dated.filter(|&(date, _)| Some(date) == stand.current_as_of);
        dated = dated.or_else(|| Some((stand.current_as_of?, instant(stand.current_as_of?)?)));
        let change = (!delta.0.is_empty()).then_some((summary, delta));
        desk.publish(assignment, change, draft.not_entered(), |part| {
            part.trust = match dated {
                Some((_, then)) if then.elapsed() < FRESH => SummaryTrust::Current(then),
                Some((_, then)) => SummaryTrust::AsOf(then),
                None => SummaryTrust::Incomplete,
            };
            (part.edition, part.trouble) = (follower.revision, draft.trouble());
        });
        follower.wait_for_change(LOOK_EVERY);
    }
}

fn instant(date: SystemTime) -> Option<Instant> {
    Instant::now().checked_sub(date.elapsed().unwrap_or_else(|ahead| ahead.duration()))
}

fn take(
    draft: &mut Draft,
    owners: &mut Owners,
    old: Option<CatalogEntry<'_>>,
    new: Option<CatalogEntry<'_>>,
) {
    let nature = |seen: Option<CatalogEntry<'_>>| {
        seen.map(|seen| (seen.kind, seen.is_unread, seen.boundary))
    };
    for (seen, sign) in [(new, CountChange::Add), (old, CountChange::Remove)] {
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
    fn count(&mut self, seen: CatalogEntry<'_>, sign: CountChange) {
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

    fn keys(&mut self) -> Vec<SummaryKey> {
        self.named = Some((Instant::now(), account_dates()));
        accounts::clear_name_cache();
        let mut keys = Vec::new();
        for &(uid, gid) in self.counts.keys() {
            keys.extend([SummaryTag::Uid(uid), SummaryTag::Gid(gid)].map(SummaryKey::tag));
            match (
                accounts::name_by_id(AccountDatabase::Users, uid),
                accounts::name_by_id(AccountDatabase::Groups, gid),
            ) {
                (Ok(owner), Ok(group)) => {
                    keys.extend(
                        [SummaryTag::Owner(&owner), SummaryTag::Group(&group)].map(SummaryKey::tag),
                    );
                }
                (Err(error), _) | (_, Err(error)) => {
                    debug!("{error}, so the summary rules out no owner or group for now");
                    return vec![SummaryKey::tag(SummaryTag::NoAttributes)];
                }
            }
        }
        keys
    }
}

fn account_dates() -> [Option<SystemTime>; 2] {
    ["/etc/passwd", "/etc/group"].map(|file| std::fs::metadata(file).ok()?.modified().ok())
}
