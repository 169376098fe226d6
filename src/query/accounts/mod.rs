//! Looks up the names of users and groups on this machine, with a cache and a timeout.
//!
//! Each thread has its own cache. A query's threads end with the query, so a renamed account shows
//! in the next one.
//!
//! Evaluating an expression cannot fail. When the directory service (such as LDAP) fails,
//! [`name_or_id_recording_failure`] therefore returns the numeric id and records the failure, and
//! [`super::run_checking_account_lookups`] turns the whole answer into an error.

mod nss;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::base::timed_calls::TimeoutCallRunner;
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
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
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
    latest_query_number: u64,
}

/// One thread's cache of account names by numeric id, including the lookups that failed.
#[derive(Default)]
struct NameCache {
    names: HashMap<(AccountDatabase, u32), Result<Vec<u8>, LookupFailure>>,
    /// The ids that were looked up and have no account. Their entry in `names` is their number.
    ids_without_account: HashSet<(AccountDatabase, u32)>,
    timed_call_runner: TimeoutCallRunner,
    /// The last lookup that timed out. Later lookups in the same query fail at once with this
    /// error, so that each does not wait again.
    last_timed_out_lookup: Option<LookupFailure>,
}

thread_local! {
    static NAME_CACHE: RefCell<NameCache> = RefCell::default();
}

impl AccountDatabase {
    fn singular_name(self) -> &'static str {
        match self {
            Self::Users => "user",
            Self::Groups => "group",
        }
    }
}

impl LookupFailure {
    fn is_from_latest_query(&self) -> bool {
        self.latest_query_number == QUERIES_STARTED.load(Relaxed)
    }
}

impl NameCache {
    fn look_up_uncached(
        &mut self,
        database: AccountDatabase,
        id: u32,
    ) -> Result<Vec<u8>, LookupFailure> {
        if let Some(timeout) = &self.last_timed_out_lookup
            && timeout.is_from_latest_query()
        {
            return Err(timeout.clone());
        }
        let found = self.timed_call_runner.run(LOOKUP_TIMEOUT, move || match database {
            AccountDatabase::Users => nss::user_by_id(id),
            AccountDatabase::Groups => nss::group_by_id(id),
        });
        match found.flatten() {
            Ok(Some(account)) => Ok(account.name),
            Ok(None) => {
                self.ids_without_account.insert((database, id));
                Ok(id_as_text(id))
            }
            Err(error) => {
                let account = format!("{} {id}", database.singular_name());
                let failure = LookupFailure {
                    error: AccountLookupError { account, reason: error.to_string() },
                    latest_query_number: QUERIES_STARTED.load(Relaxed),
                };
                if error.kind() == io::ErrorKind::TimedOut {
                    self.last_timed_out_lookup = Some(failure.clone());
                }
                Err(failure)
            }
        }
    }

    fn cached_or_looked_up_name(
        &mut self,
        database: AccountDatabase,
        id: u32,
    ) -> Result<Vec<u8>, LookupFailure> {
        match self.names.get(&(database, id)) {
            Some(Ok(name)) => return Ok(name.clone()),
            Some(Err(failure)) if failure.is_from_latest_query() => return Err(failure.clone()),
            _ => {}
        }
        let outcome = self.look_up_uncached(database, id);
        self.names.insert((database, id), outcome.clone());
        outcome
    }
}

fn id_as_text(id: u32) -> Vec<u8> {
    id.to_string().into_bytes()
}

/// Returns the account's name, or the number if it has none, as `ls -l` shows it.
pub fn name_by_id(database: AccountDatabase, id: u32) -> Result<Vec<u8>, AccountLookupError> {
    NAME_CACHE
        .with_borrow_mut(|cache| cache.cached_or_looked_up_name(database, id))
        .map_err(|failure| failure.error)
}

/// Returns the value of the SQL column `owner` or `group`. If the lookup fails, this returns the
/// numeric id and records the failure for [`lookup_failure_since_query`].
pub fn name_or_id_recording_failure(database: AccountDatabase, id: u32) -> Vec<u8> {
    match NAME_CACHE.with_borrow_mut(|cache| cache.cached_or_looked_up_name(database, id)) {
        Ok(name) => name,
        Err(failure) => {
            record_failure(database, failure);
            id_as_text(id)
        }
    }
}

/// Returns the value of the SQL column `orphaned`: whether no user has this id. A lookup that fails
/// is recorded as it is for the column `owner`.
pub fn is_unknown_user_recording_failure(uid: u32) -> bool {
    name_or_id_recording_failure(AccountDatabase::Users, uid);
    NAME_CACHE
        .with_borrow(|cache| cache.ids_without_account.contains(&(AccountDatabase::Users, uid)))
}

fn record_failure(database: AccountDatabase, failure: LookupFailure) {
    let mut failures = LAST_FAILURES.lock();
    let last = failures.get(&database);
    if last.is_none_or(|last| last.latest_query_number <= failure.latest_query_number) {
        failures.insert(database, failure);
    }
}

/// Returns the user name that similarity search compares, or the numeric id if the lookup fails.
///
/// On one thread the result for a uid never changes, because the similarity index can remove a file
/// only by the same feature vector that it inserted.
pub fn user_name_pinned_per_thread(uid: u32) -> Vec<u8> {
    NAME_CACHE.with_borrow_mut(|cache| match cache.names.get(&(AccountDatabase::Users, uid)) {
        Some(Ok(name)) => name.clone(),
        Some(Err(_)) => id_as_text(uid),
        None => cache
            .cached_or_looked_up_name(AccountDatabase::Users, uid)
            .unwrap_or_else(|_| id_as_text(uid)),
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
    let found = TimeoutCallRunner::default().run(LOOKUP_TIMEOUT, move || match database {
        AccountDatabase::Users => nss::user_by_name(&owned),
        AccountDatabase::Groups => nss::group_by_name(&owned),
    });
    found.flatten().map_err(|error| AccountLookupError {
        account: format!("{} {:?}", database.singular_name(), String::from_utf8_lossy(name)),
        reason: error.to_string(),
    })
}

/// Counts a new query, so that the lookups which failed earlier are tried again. Returns the query's
/// sequence number.
pub(super) fn next_query_number() -> u64 {
    QUERIES_STARTED.fetch_add(1, Relaxed) + 1
}

/// Returns the error of the last failed lookup in `database`, if any thread had one since the query
/// with this sequence number started.
pub(super) fn lookup_failure_since_query(
    database: AccountDatabase,
    query_number: u64,
) -> Option<AccountLookupError> {
    let failures = LAST_FAILURES.lock();
    let failure = failures.get(&database)?;
    (failure.latest_query_number >= query_number).then(|| failure.error.clone())
}
