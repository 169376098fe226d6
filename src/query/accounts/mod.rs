//! Looks up the names of users and groups on this machine, with a cache and a timeout.
//!
//! Each thread has its own cache. A query's threads end with the query, so a renamed account shows
//! in the next one.
//!
//! Evaluating an expression cannot fail. When the directory service (such as LDAP) fails,
//! [`column_value`] therefore returns the numeric id and records the failure, and
//! [`run_checking_lookups`] turns the whole answer into an error.

mod nss;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Caller, Column, Expr, NodeReport, Partial, PathProblem, Plan, QueryError, TimedCalls};
pub use nss::Account;

/// How long to wait for the directory service to answer one lookup of a user or group.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);

/// Which of the system's account databases a lookup reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum AccountDatabase {
    Users,
    Groups,
}

/// The directory service failed, so it is not known whether the account exists.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the directory service did not answer the lookup of {account} ({reason})")]
pub struct AccountLookupError {
    account: String,
    reason: String,
}

/// The number of queries that this process has started. A failed lookup is cached only until the
/// next query starts.
static QUERIES_STARTED: AtomicU64 = AtomicU64::new(0);
/// The most recent lookup that failed while an expression was evaluated, for users and for groups.
static LAST_FAILURES: Mutex<BTreeMap<AccountDatabase, LookupFailure>> = Mutex::new(BTreeMap::new());

/// A failed lookup, with a record of which query was the latest when it happened.
#[derive(Clone)]
struct LookupFailure {
    error: AccountLookupError,
    /// The value of [`QUERIES_STARTED`] just after the lookup.
    queries_started: u64,
}

/// One thread's cache of account names by numeric id, including the lookups that failed.
#[derive(Default)]
struct NameCache {
    names: HashMap<(AccountDatabase, u32), Result<Vec<u8>, LookupFailure>>,
    calls: TimedCalls,
    /// The last lookup that timed out. Later lookups in the same query fail at once with this
    /// error, so that each does not wait again.
    last_timeout: Option<LookupFailure>,
}

thread_local! {
    static NAME_CACHE: RefCell<NameCache> = RefCell::default();
}

impl AccountDatabase {
    fn noun(self) -> &'static str {
        match self {
            Self::Users => "user",
            Self::Groups => "group",
        }
    }

    fn column(self) -> Column {
        match self {
            Self::Users => Column::Owner,
            Self::Groups => Column::Group,
        }
    }
}

impl LookupFailure {
    fn is_from_latest_query(&self) -> bool {
        self.queries_started == QUERIES_STARTED.load(Relaxed)
    }
}

impl NameCache {
    fn look_up(&mut self, database: AccountDatabase, id: u32) -> Result<Vec<u8>, LookupFailure> {
        if let Some(timeout) =
            self.last_timeout.as_ref().filter(|failure| failure.is_from_latest_query())
        {
            return Err(timeout.clone());
        }
        let found = self.calls.run(LOOKUP_TIMEOUT, move || match database {
            AccountDatabase::Users => nss::user_by_id(id),
            AccountDatabase::Groups => nss::group_by_id(id),
        });
        match found.flatten() {
            Ok(account) => Ok(account.map_or_else(|| id_as_text(id), |account| account.name)),
            Err(error) => {
                let sought = format!("{} {id}", database.noun());
                let failure = LookupFailure {
                    error: AccountLookupError { account: sought, reason: error.to_string() },
                    queries_started: QUERIES_STARTED.load(Relaxed),
                };
                if error.kind() == io::ErrorKind::TimedOut {
                    self.last_timeout = Some(failure.clone());
                }
                Err(failure)
            }
        }
    }

    fn name(&mut self, database: AccountDatabase, id: u32) -> Result<Vec<u8>, LookupFailure> {
        match self.names.get(&(database, id)) {
            Some(Ok(name)) => return Ok(name.clone()),
            Some(Err(failure)) if failure.is_from_latest_query() => return Err(failure.clone()),
            _ => {}
        }
        let outcome = self.look_up(database, id);
        self.names.insert((database, id), outcome.clone());
        outcome
    }
}

fn id_as_text(id: u32) -> Vec<u8> {
    id.to_string().into_bytes()
}

/// Returns the account's name, or the number if it has none, as `ls -l` shows it.
pub fn name_by_id(database: AccountDatabase, id: u32) -> Result<Vec<u8>, AccountLookupError> {
    NAME_CACHE.with_borrow_mut(|cache| cache.name(database, id)).map_err(|failure| failure.error)
}

/// Returns the value of the SQL column `owner` or `group`. If the lookup fails, this returns the
/// numeric id and records the failure for [`run_checking_lookups`].
pub fn column_value(database: AccountDatabase, id: u32) -> Vec<u8> {
    NAME_CACHE.with_borrow_mut(|cache| cache.name(database, id)).unwrap_or_else(|failure| {
        let mut failures = LAST_FAILURES.lock();
        if failures
            .get(&database)
            .is_none_or(|last| last.queries_started <= failure.queries_started)
        {
            failures.insert(database, failure);
        }
        id_as_text(id)
    })
}

/// Returns the user name that similarity search compares, or the numeric id if the lookup fails.
///
/// On one thread the result for a uid never changes, because the similarity index can remove a file
/// only by the same feature vector that it inserted.
pub fn stable_user_name(uid: u32) -> Vec<u8> {
    NAME_CACHE.with_borrow_mut(|cache| match cache.names.get(&(AccountDatabase::Users, uid)) {
        Some(Ok(name)) => name.clone(),
        Some(Err(_)) => id_as_text(uid),
        None => cache.name(AccountDatabase::Users, uid).unwrap_or_else(|_| id_as_text(uid)),
    })
}

/// Clears this thread's cache of account names. A thread that outlives a query calls this so that
/// it sees renamed accounts.
pub fn clear_name_cache() {
    NAME_CACHE.take();
}

/// Returns the account of that name, or `None` if there is none.
pub fn find_by_name(
    database: AccountDatabase,
    name: &[u8],
) -> Result<Option<Account>, AccountLookupError> {
    let owned = name.to_vec();
    let found = TimedCalls::default().run(LOOKUP_TIMEOUT, move || match database {
        AccountDatabase::Users => nss::user_by_name(&owned),
        AccountDatabase::Groups => nss::group_by_name(&owned),
    });
    found.flatten().map_err(|error| AccountLookupError {
        account: format!("{} {:?}", database.noun(), String::from_utf8_lossy(name)),
        reason: error.to_string(),
    })
}

/// Runs one node's part of a plan, and fails if a name that the plan reads could not be looked up.
///
/// Failures are noted for the whole process. A query may therefore fail on a lookup that another
/// query made at the same time, but it can never miss one of its own.
pub fn run_checking_lookups(
    plan: &Plan,
    node: &str,
    run: impl FnOnce() -> Result<Partial, QueryError>,
) -> Result<Partial, QueryError> {
    let this_query = QUERIES_STARTED.fetch_add(1, Relaxed) + 1;
    let on_caller =
        plan.caller.as_ref().and_then(|caller| report_caller_lookup_failure(caller, node));
    let mut partial = run()?;
    for (&database, failure) in LAST_FAILURES.lock().iter() {
        if failure.queries_started >= this_query && plan_reads_column(plan, database.column()) {
            return Err(QueryError::Failed(format!(
                "on {node}, {}; ask again when it is back, or use the columns uid and gid",
                failure.error
            )));
        }
    }
    if let Some(report) = on_caller {
        partial.add_report(report);
    }
    Ok(partial)
}

/// Returns whether the plan's result depends on `column`. In a similarity search only the filter
/// counts: `similar` shows owners just to explain its results, and a numeric id is good enough for
/// that.
fn plan_reads_column(plan: &Plan, column: Column) -> bool {
    let reads = |expr: &Expr| expr.any_subexpr(&|part| *part == Expr::Column(column));
    match plan.nearest_neighbor_search() {
        Some(_) => plan.filter.iter().any(reads),
        None => plan.exprs().any(reads),
    }
}

/// Returns a report for the answer if the account of the user who sent the query cannot be looked
/// up.
///
/// Other nodes identify an ordinary user by name. Where the lookup fails, the user sees only the
/// files that are open to everyone, so the answer must say that it may lack their own files.
fn report_caller_lookup_failure(caller: &Caller, node: &str) -> Option<NodeReport> {
    let mut report = NodeReport::answered(node);
    match (&caller.name, &caller.local_ids) {
        (Some(caller_name), None) => {
            let reason = find_by_name(AccountDatabase::Users, caller_name).err()?.to_string();
            report
                .add_problem(PathProblem { path: b"what is not open to everyone".into(), reason });
        }
        (None, Some((uid, _))) => {
            let error = name_by_id(AccountDatabase::Users, *uid).err()?;
            report.add_warning(format!(
                "Other nodes show you only what is open to everyone, because {error}."
            ));
        }
        _ => return None,
    }
    Some(report)
}
