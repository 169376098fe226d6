//! Lists this machine's processes, and describes one of them.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;

use procfs::FromRead;
use procfs::process::{Stat, StatFlags};

use super::container::container_of;

/// A process that holds a file.
#[derive(Clone, Debug, PartialEq)]
pub struct Process {
    pub pid: u32,
    /// The name of its program, which the kernel cuts to 15 bytes. The arguments are left out,
    /// since they may hold secrets.
    pub command: Vec<u8>,
    /// Its effective user.
    pub uid: u32,
    /// The id or the name of its container.
    pub container: Option<String>,
    /// How many bytes it has written so far, to files of any kind, if that can be read.
    pub written_bytes: Option<u64>,
}

/// Where in `/proc` the files of a process are listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ProcessDir {
    pub pid: u32,
    /// The id of a live thread. It differs from `pid` only if the main thread has exited.
    thread_id: u32,
}

impl ProcessDir {
    /// Returns the directory of a process, or `None` if it can hold no files because it has exited
    /// or is a thread of the kernel.
    pub fn find(pid: u32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{pid}/stat")).ok();
        let Some(stat) = stat.and_then(|stat| Stat::from_read(&stat[..]).ok()) else {
            // Reading its descriptors will tell whether it has exited or is closed to this user.
            return Some(Self { pid, thread_id: pid });
        };
        if stat.flags & StatFlags::PF_KTHREAD.bits() != 0 {
            return None;
        }
        if stat.state != 'Z' {
            return Some(Self { pid, thread_id: pid });
        }
        let thread_ids = list_numbered_entries(&format!("/proc/{pid}/task")).ok()?;
        let thread_id = thread_ids.into_iter().find(|&thread_id| thread_id != pid)?;
        Some(Self { pid, thread_id })
    }

    pub fn path(self) -> String {
        format!("/proc/{}", self.thread_id)
    }

    /// Returns whether the kernel would show this user the descriptors of the process. It does not
    /// for a process of theirs that has changed its user or keeps secrets, such as `ssh-agent`.
    pub fn is_inspectable_by(self, uid: u32) -> bool {
        let descriptors = fs::metadata(format!("{}/fd", self.path()));
        descriptors.is_ok_and(|descriptors| descriptors.uid() == uid)
    }

    /// Describes the process, or returns `None` if it has exited.
    pub fn describe(self) -> Option<Process> {
        let dir = self.path();
        let mut command = fs::read(format!("/proc/{}/comm", self.pid)).ok()?;
        command.pop_if(|last| *last == b'\n');
        Some(Process {
            pid: self.pid,
            command,
            uid: fs::metadata(&dir).ok()?.uid(),
            container: container_of(&dir),
            written_bytes: read_written_bytes(&dir),
        })
    }
}

fn read_written_bytes(proc_dir: &str) -> Option<u64> {
    let counters = fs::read_to_string(format!("{proc_dir}/io")).ok()?;
    field_value(&counters, "wchar")?.parse().ok()
}

/// Returns the value of the first line of the form `name: value`.
pub(super) fn field_value<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    Some(value.trim())
}

/// Returns the entries of a directory in `/proc` whose names are numbers.
pub(super) fn list_numbered_entries(dir: &str) -> io::Result<Vec<u32>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(dir)? {
        let name = entry?.file_name();
        numbers.extend(name.to_str().and_then(|name| name.parse::<u32>().ok()));
    }
    Ok(numbers)
}
