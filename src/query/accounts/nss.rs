//! Looks up users and groups through the C library's Name Service Switch (NSS).
//!
//! These wrappers distinguish "there is no such account" from "the service failed". The `uzers`
//! crate returns `None` for both, and `nix` garbles names that are not UTF-8.

use std::ffi::{CStr, CString, c_char, c_int};
use std::io;
use std::mem::MaybeUninit;
use std::path::Path;

/// The largest buffer to offer the C library for one account. A group's record lists all its
/// members, so it can be large.
const MAX_RECORD_BYTES: usize = 64 << 20;

/// A user or a group.
pub struct Account {
    pub name: Vec<u8>,
    pub id: u32,
    /// The home directory of a user. It is empty for a group.
    pub home_dir: Vec<u8>,
}

pub fn user_by_id(uid: u32) -> io::Result<Option<Account>> {
    // SAFETY: `look_up_with_growing_buffer` passes pointers that are valid for the call.
    let call = |record, buffer, length, found| unsafe {
        libc::getpwuid_r(uid, record, buffer, length, found)
    };
    look_up_with_growing_buffer(call, account_from_passwd_record)
}

pub fn user_by_name(name: &[u8]) -> io::Result<Option<Account>> {
    let Ok(name) = CString::new(name) else { return Ok(None) };
    // SAFETY: the name is a C string, and `look_up_with_growing_buffer` passes pointers that are valid for the call.
    let call = |record, buffer, length, found| unsafe {
        libc::getpwnam_r(name.as_ptr(), record, buffer, length, found)
    };
    look_up_with_growing_buffer(call, account_from_passwd_record)
}

pub fn group_by_id(gid: u32) -> io::Result<Option<Account>> {
    // SAFETY: `look_up_with_growing_buffer` passes pointers that are valid for the call.
    let call = |record, buffer, length, found| unsafe {
        libc::getgrgid_r(gid, record, buffer, length, found)
    };
    look_up_with_growing_buffer(call, account_from_group_record)
}

pub fn group_by_name(name: &[u8]) -> io::Result<Option<Account>> {
    let Ok(name) = CString::new(name) else { return Ok(None) };
    // SAFETY: the name is a C string, and `look_up_with_growing_buffer` passes pointers that are valid for the call.
    let call = |record, buffer, length, found| unsafe {
        libc::getgrnam_r(name.as_ptr(), record, buffer, length, found)
    };
    look_up_with_growing_buffer(call, account_from_group_record)
}

/// # Safety
/// The record's strings must still be alive.
unsafe fn account_from_passwd_record(record: &libc::passwd) -> Account {
    // SAFETY: the caller guarantees that the record's strings are still alive.
    unsafe {
        Account {
            name: copy_c_string(record.pw_name),
            id: record.pw_uid,
            home_dir: copy_c_string(record.pw_dir),
        }
    }
}

/// # Safety
/// The record's strings must still be alive.
unsafe fn account_from_group_record(record: &libc::group) -> Account {
    // SAFETY: the caller guarantees that the record's strings are still alive.
    unsafe {
        Account { name: copy_c_string(record.gr_name), id: record.gr_gid, home_dir: Vec::new() }
    }
}

/// # Safety
/// The pointer must be null, or point to a C string.
unsafe fn copy_c_string(pointer: *const c_char) -> Vec<u8> {
    if pointer.is_null() {
        return Vec::new();
    }
    // SAFETY: the pointer is not null, so the caller guarantees that it points to a C string.
    unsafe { CStr::from_ptr(pointer) }.to_bytes().to_vec()
}

/// Calls one of the `getpw*_r` or `getgr*_r` functions, with a larger buffer each time until the
/// record fits.
fn look_up_with_growing_buffer<Record>(
    call: impl Fn(*mut Record, *mut c_char, usize, *mut *mut Record) -> c_int,
    read: unsafe fn(&Record) -> Account,
) -> io::Result<Option<Account>> {
    let mut buffer: Vec<c_char> = vec![0; 4096];
    loop {
        let mut record = MaybeUninit::<Record>::uninit();
        let mut found = std::ptr::null_mut();
        match call(record.as_mut_ptr(), buffer.as_mut_ptr(), buffer.len(), &mut found) {
            // SAFETY: `found` is null, or points to `record`, whose strings are in `buffer`.
            0 => return Ok(unsafe { found.as_ref().map(|record| read(record)) }),
            libc::EINTR => {}
            libc::ERANGE if buffer.len() < MAX_RECORD_BYTES => buffer.resize(buffer.len() * 4, 0),
            libc::ENOENT if has_no_account_database() => return Ok(None),
            // The NSS modules for LDAP and SSSD return ENOENT when their daemon is not running.
            libc::ENOENT => return Err(io::Error::other("the service is unavailable")),
            code => return Err(io::Error::from_raw_os_error(code)),
        }
    }
}

/// Returns whether the system has no account files and no NSS configuration, as in a minimal
/// container.
fn has_no_account_database() -> bool {
    let exists = |file: &str| Path::new(file).exists();
    let has_local_files = exists("/etc/passwd") && exists("/etc/group");
    !has_local_files && !exists("/etc/nsswitch.conf")
}
