//! Names of users and groups on this machine.
//!
//! The caches belong to a thread. A query's threads end with it, so a renamed account shows in
//! the next query.
//!
//! Evaluating an expression cannot fail, so [`column_value`] gives the number when the directory
//! service fails, and notes the failure. [`checked`] then turns the whole answer into an error.

mod nss;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Caller, Column, Expr, NodeReport, Partial, Plan, Problem, QueryError, TimedCalls};
pub use nss::Account;

/// A directory service that takes longer than this over one lookup counts as not answering.
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Database {
    Users,
    Groups,
}

/// The directory service failed, so it is not known whether the account exists.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the directory service did not answer the lookup of {sought} ({reason})")]
pub struct LookupError {
    sought: String,
    reason: String,
}

/// How many queries have begun. A failure is remembered only until the next one does.
static QUERIES: AtomicU64 = AtomicU64::new(0);
/// The last failure that an expression met in each database.
static FAILURES: Mutex<BTreeMap<Database, Failure>> = Mutex::new(BTreeMap::new());

#[derive(Clone)]
struct Failure {
    error: LookupError,
    /// The value of [`QUERIES`] just after the lookup.
    queries: u64,
}

#[derive(Default)]
struct Cache {
    names: HashMap<(Database, u32), Result<Vec<u8>, Failure>>,
    calls: TimedCalls,
    /// After one lookup has timed out, the others of that query do not wait again.
    timeout: Option<Failure>,
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

impl Database {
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

impl Failure {
    fn is_current(&self) -> bool {
        self.queries == QUERIES.load(Relaxed)
    }
}

impl Cache {
    fn look_up(&mut self, database: Database, id: u32) -> Result<Vec<u8>, Failure> {
        if let Some(timeout) = self.timeout.as_ref().filter(|failure| failure.is_current()) {
            return Err(timeout.clone());
        }
        let found = self.calls.run(TIMEOUT, move || match database {
            Database::Users => nss::user_by_id(id),
            Database::Groups => nss::group_by_id(id),
        });
        match found.flatten() {
            Ok(account) => Ok(account.map_or_else(|| number(id), |account| account.name)),
            Err(error) => {
                let sought = format!("{} {id}", database.noun());
                let failure = Failure {
                    error: LookupError { sought, reason: error.to_string() },
                    queries: QUERIES.load(Relaxed),
                };
                if error.kind() == io::ErrorKind::TimedOut {
                    self.timeout = Some(failure.clone());
                }
                Err(failure)
            }
        }
    }

    fn name(&mut self, database: Database, id: u32) -> Result<Vec<u8>, Failure> {
        match self.names.get(&(database, id)) {
            Some(Ok(name)) => return Ok(name.clone()),
            Some(Err(failure)) if failure.is_current() => return Err(failure.clone()),
            _ => {}
        }
        let outcome = self.look_up(database, id);
        self.names.insert((database, id), outcome.clone());
        outcome
    }
}

fn number(id: u32) -> Vec<u8> {
    id.to_string().into_bytes()
}

/// Returns the account's name, or the number if it has none, as `ls -l` shows it.
pub fn name(database: Database, id: u32) -> Result<Vec<u8>, LookupError> {
    CACHE.with_borrow_mut(|cache| cache.name(database, id)).map_err(|failure| failure.error)
}

/// Returns the value of `owner` or `group`, and notes a failure for [`checked`].
pub fn column_value(database: Database, id: u32) -> Vec<u8> {
    CACHE.with_borrow_mut(|cache| cache.name(database, id)).unwrap_or_else(|failure| {
        let mut failures = FAILURES.lock();
        if failures.get(&database).is_none_or(|last| last.queries <= failure.queries) {
            failures.insert(database, failure);
        }
        number(id)
    })
}

/// Returns the name by which owners are compared for similarity, or the number if the lookup fails.
/// One thread always gives the same, because the index must remove the very point that it inserted.
pub fn stable_user_name(uid: u32) -> Vec<u8> {
    CACHE.with_borrow_mut(|cache| match cache.names.get(&(Database::Users, uid)) {
        Some(Ok(name)) => name.clone(),
        Some(Err(_)) => number(uid),
        None => cache.name(Database::Users, uid).unwrap_or_else(|_| number(uid)),
    })
}

/// For a thread that outlives a query.
pub fn forget_names() {
    CACHE.take();
}

/// Returns the account of that name, or `None` if there is none.
pub fn named(database: Database, name: &[u8]) -> Result<Option<Account>, LookupError> {
    let owned = name.to_vec();
    let found = TimedCalls::default().run(TIMEOUT, move || match database {
        Database::Users => nss::user_by_name(&owned),
        Database::Groups => nss::group_by_name(&owned),
    });
    found.flatten().map_err(|error| LookupError {
        sought: format!("{} {:?}", database.noun(), String::from_utf8_lossy(name)),
        reason: error.to_string(),
    })
}

/// Runs one node's part of a plan, and fails if a name that the plan reads could not be looked up.
///
/// Failures are noted for the whole process. A query may therefore fail on a lookup that another
/// query made at the same time, but it can never miss one of its own.
pub fn checked(
    plan: &Plan,
    node: &str,
    run: impl FnOnce() -> Result<Partial, QueryError>,
) -> Result<Partial, QueryError> {
    let this_query = QUERIES.fetch_add(1, Relaxed) + 1;
    let on_caller = plan.caller.as_ref().and_then(|caller| report_on_caller(caller, node));
    let mut partial = run()?;
    for (&database, failure) in FAILURES.lock().iter() {
        if failure.queries >= this_query && depends_on(plan, database.column()) {
            return Err(QueryError::Failed(format!(
                "on {node}, {}; ask again when it is back, or use the columns uid and gid",
                failure.error
            )));
        }
    }
    if let Some(report) = on_caller {
        partial.report(report);
    }
    Ok(partial)
}

/// `similar` shows owners only to explain its results, and a number will do for that.
fn depends_on(plan: &Plan, column: Column) -> bool {
    let reads = |expr: &Expr| expr.any(&|part| *part == Expr::Column(column));
    match plan.nearest() {
        Some(_) => plan.filter.iter().any(reads),
        None => plan.exprs().any(reads),
    }
}

/// Other nodes know an ordinary user by name. Where a lookup fails, that user sees only what everyone
/// may see, so the answer has to say that it may lack their own files.
fn report_on_caller(caller: &Caller, node: &str) -> Option<NodeReport> {
    let mut report = NodeReport::answered(node);
    match (&caller.name, &caller.here) {
        (Some(caller_name), None) => {
            let reason = named(Database::Users, caller_name).err()?.to_string();
            report.add_problem(Problem { path: b"what is not open to everyone".into(), reason });
        }
        (None, Some((uid, _))) => {
            let error = name(Database::Users, *uid).err()?;
            report.add_warning(format!(
                "Other nodes show you only what is open to everyone, because {error}."
            ));
        }
        _ => return None,
    }
    Some(report)
}
