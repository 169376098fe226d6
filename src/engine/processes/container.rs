//! Tells which container a process runs in, from its control groups and its namespaces.

use std::fs;

/// The length of the ids that Docker, Podman, containerd and CRI-O give to containers.
const CONTAINER_ID_LENGTH: usize = 64;
/// How much of such an id `docker ps` shows.
const SHORT_CONTAINER_ID_LENGTH: usize = 12;

/// Returns the id or the name of the container of the process whose directory is `proc_dir`.
pub fn container_of(proc_dir: &str) -> Option<String> {
    let cgroups = fs::read(format!("{proc_dir}/cgroup")).unwrap_or_default();
    let cgroups = String::from_utf8_lossy(&cgroups);
    cgroups.lines().find_map(container_in_cgroup_line).or_else(|| unnamed_container(proc_dir))
}

/// Returns the innermost container that a line of `/proc/PID/cgroup` names.
pub(super) fn container_in_cgroup_line(line: &str) -> Option<String> {
    let cgroup_path = line.splitn(3, ':').nth(2)?;
    cgroup_path.rsplit('/').find_map(container_in_cgroup_name).map(String::from)
}

fn container_in_cgroup_name(name: &str) -> Option<&str> {
    if let Some(lxc_name) = name.strip_prefix("lxc.payload.") {
        return Some(lxc_name);
    }
    if let Some(unit) = name.strip_prefix("systemd-nspawn@") {
        return unit.strip_suffix(".service");
    }
    // conmon watches a container from outside it.
    if name.contains("conmon") {
        return None;
    }
    let is_id = |word: &&str| {
        word.len() == CONTAINER_ID_LENGTH && word.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    let id = name.split(['-', '.', ':']).find(is_id)?;
    id.get(..SHORT_CONTAINER_ID_LENGTH)
}

/// Returns the process's PID namespace, as `lsns` and `/proc` spell it, if the process has both its
/// own process ids and its own mounts. Many ordinary services have only their own mounts.
fn unnamed_container(proc_dir: &str) -> Option<String> {
    let foreign_namespace = |kind: &str| {
        let theirs = fs::read_link(format!("{proc_dir}/ns/{kind}")).ok()?;
        let ours = fs::read_link(format!("/proc/self/ns/{kind}")).ok()?;
        (theirs != ours).then_some(theirs)
    };
    foreign_namespace("mnt")?;
    Some(foreign_namespace("pid")?.to_string_lossy().into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_control_groups_of_common_runtimes_name_their_containers() {
        let id = "0123456789abcdef".repeat(4);
        for (line, expected) in [
            (format!("0::/system.slice/docker-{id}.scope"), Some("0123456789ab")),
            (format!("4:memory:/docker/{id}"), Some("0123456789ab")),
            (format!("0::/kubepods.slice/pod1.slice:cri-containerd:{id}"), Some("0123456789ab")),
            (format!("0::/machine.slice/libpod-{id}.scope/container"), Some("0123456789ab")),
            (format!("0::/machine.slice/libpod-conmon-{id}.scope"), None),
            ("0::/lxc.payload.web/system.slice/cron.service".into(), Some("web")),
            ("0::/system.slice/docker.service".into(), None),
        ] {
            assert_eq!(container_in_cgroup_line(&line).as_deref(), expected, "{line}");
        }
    }
}
