//! Describes what a scan of the processes has missed, and which right would let it see more.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::thread::{CapabilitySet, capabilities};

use crate::base::units::count_of;
use crate::engine::walk::MountTable;

/// The inode number that the kernel gives to the machine's outermost PID namespace.
const INITIAL_PID_NAMESPACE_INODE: u64 = 0xEFFF_FFFC;

/// What a scan could not see.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ScanGaps {
    /// How many processes the kernel refused to show the files of.
    pub denied_process_count: usize,
    /// Whether `/proc` does not even list the processes of other users.
    pub are_processes_hidden: bool,
    /// Whether this process is in a container, and so cannot see the processes outside it.
    pub is_in_pid_namespace: bool,
    /// How many files are only mapped, and could not be measured for lack of a right.
    pub unmeasured_mapped_file_count: usize,
    /// Whether some processes or files were skipped, because a call hung or the time was up.
    pub is_cut_short: bool,
    /// Why the processes could not be listed at all.
    pub listing_error: Option<String>,
}

impl ScanGaps {
    /// Returns the gaps that follow from how `/proc` is mounted.
    pub(super) fn of_proc_mount(mounts: &MountTable) -> Self {
        let proc_options = mounts.visible_mount_at(b"/proc").map(|mount| &mount.super_options);
        let hides_processes = |option: &str| {
            matches!(option, "hidepid=2" | "hidepid=invisible" | "hidepid=ptraceable")
        };
        let is_hiding = proc_options.is_some_and(|options| options.split(',').any(hides_processes));
        let pid_namespace = fs::metadata("/proc/self/ns/pid").map(|namespace| namespace.ino());
        Self {
            are_processes_hidden: is_hiding && !has_capability(CapabilitySet::SYS_PTRACE),
            is_in_pid_namespace: pid_namespace.is_ok_and(|id| id != INITIAL_PID_NAMESPACE_INODE),
            ..Self::default()
        }
    }

    /// Returns a clause for each gap, which names the right that would close it. The list is empty
    /// if the scan saw everything.
    pub fn descriptions(&self) -> Vec<String> {
        let mut clauses = Vec::new();
        if let Some(error) = &self.listing_error {
            clauses.push(format!("the processes cannot be listed in /proc: {error}"));
        }
        if self.are_processes_hidden {
            clauses.push(format!("/proc hides other users' processes, {}", missing_rights()));
        } else if self.denied_process_count > 0 {
            let processes = count_of(self.denied_process_count as u64, "process", "processes");
            clauses.push(format!("{processes} could not be inspected, {}", missing_rights()));
        }
        if self.is_in_pid_namespace {
            clauses.push(
                "processes outside this container cannot be seen, which needs the host's PID \
                 namespace"
                    .into(),
            );
        }
        if self.unmeasured_mapped_file_count > 0 {
            let files =
                count_of(self.unmeasured_mapped_file_count as u64, "mapped file", "mapped files");
            clauses.push(format!(
                "{files} could not be measured, which needs root or CAP_CHECKPOINT_RESTORE"
            ));
        }
        if self.is_cut_short {
            clauses.push(
                "some open files were skipped, because a mount is not responding or the time was up"
                    .into(),
            );
        }
        clauses
    }
}

/// Names the capabilities that this process lacks for reading other users' descriptors.
fn missing_rights() -> &'static str {
    let may_trace = has_capability(CapabilitySet::SYS_PTRACE);
    let may_list = has_capability(CapabilitySet::DAC_READ_SEARCH)
        || has_capability(CapabilitySet::DAC_OVERRIDE);
    match (may_trace, may_list) {
        (false, false) => "which needs root, or CAP_SYS_PTRACE and CAP_DAC_READ_SEARCH",
        (false, true) => "which needs CAP_SYS_PTRACE",
        (true, false) => "which needs CAP_DAC_READ_SEARCH",
        (true, true) => "because a security module or a user namespace forbids it",
    }
}

fn has_capability(capability: CapabilitySet) -> bool {
    capabilities(None).is_ok_and(|sets| sets.effective.contains(capability))
}
