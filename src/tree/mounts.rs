//! The mount table, and what it says about whose files a mount shows.

use std::io;

use crate::query::path;

/// Types whose source names the same files on every machine.
pub(super) const NETWORK: [&str; 8] =
    ["nfs", "nfs4", "cifs", "smb3", "ceph", "lustre", "glusterfs", "afs"];
/// Types that keep a machine's own files on its own disks.
const DISKS: [&str; 15] = [
    "ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "jfs", "reiserfs", "nilfs2",
    "vfat", "exfat", "ntfs3", "fuseblk",
];

#[derive(Debug)]
pub struct Mount {
    pub id: u64,
    pub parent: u64,
    /// As `major:minor`.
    pub device: String,
    /// The directory of the file system that shows at `point`.
    pub root: Vec<u8>,
    pub point: Vec<u8>,
    /// The options of this mount alone, such as `rw,noatime`.
    pub options: String,
    pub file_system: String,
    pub source: String,
    /// The options of the file system, which all of its mounts share.
    pub super_options: String,
}

#[derive(Default)]
pub struct Mounts(Vec<Mount>);

impl Mounts {
    pub fn read() -> io::Result<Self> {
        Ok(Self::parse(&std::fs::read("/proc/self/mountinfo")?))
    }

    pub fn parse(table: &[u8]) -> Self {
        Self(table.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect())
    }

    /// The mount that holds `real`. Kernels before 5.8 do not give its `id`.
    pub fn holding(&self, real: &[u8], id: Option<u64>) -> Option<&Mount> {
        let above = self.0.iter().filter(|mount| path::is_within(real, &mount.point));
        above
            .filter(|mount| id.is_none_or(|id| mount.id == id))
            .max_by_key(|mount| mount.point.len())
    }

    /// What shows at each point where something is mounted on `parent`.
    pub fn upon<'a>(&'a self, parent: &'a Mount) -> impl Iterator<Item = &'a Mount> {
        let over =
            |under: &&Mount| self.children(under.id).find(|mount| mount.point == under.point);
        self.children(parent.id).filter_map(move |child| {
            std::iter::successors(Some(child), over).take(self.0.len()).last()
        })
    }

    fn children(&self, parent: u64) -> impl Iterator<Item = &Mount> {
        self.0.iter().filter(move |mount| mount.parent == parent && mount.id != parent)
    }
}

impl Mount {
    pub(super) fn parse(line: &[u8]) -> Option<Self> {
        let text = |field: &[u8]| String::from_utf8_lossy(&unescape(field)).into_owned();
        let mut fields = line.split(|&byte| byte == b' ');
        let (id, parent) = (text(fields.next()?).parse().ok()?, text(fields.next()?).parse().ok()?);
        let (device, root, point) =
            (text(fields.next()?), unescape(fields.next()?), unescape(fields.next()?));
        let options = text(fields.next()?);
        fields.find(|field| field == b"-")?;
        Some(Self {
            id,
            parent,
            device,
            root,
            point,
            options,
            file_system: text(fields.next()?),
            source: text(fields.next()?),
            super_options: fields.next().map(text).unwrap_or_default(),
        })
    }

    /// Where `real`, which this mount holds, is within the file system.
    pub fn inner(&self, real: &[u8]) -> Vec<u8> {
        path::join(&self.root, path::below(real, &self.point).unwrap_or_default())
    }

    pub fn is_remote(&self) -> bool {
        let file_system = self.file_system.as_str();
        NETWORK.contains(&file_system)
            || ["9p", "virtiofs", "gpfs", "gfs2", "ocfs2", "beegfs", "proc", "sysfs"]
                .contains(&file_system)
            || file_system.starts_with("fuse") && file_system != "fuseblk"
    }
}

/// The table writes spaces, tabs, newlines and backslashes as `\040` and so on.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                plain.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                plain.push(*byte);
                rest
            }
            [] => return plain,
        };
    }
}

/// Where this machine's own disks are mounted, with `/` first whatever it is on.
pub fn local_disks() -> io::Result<Vec<Vec<u8>>> {
    let mut points = vec![b"/".to_vec()];
    for mount in
        Mounts::read()?.0.iter().filter(|mount| DISKS.contains(&mount.file_system.as_str()))
    {
        if !points.contains(&mount.point) && path::as_std(&mount.point).is_dir() {
            points.push(mount.point.clone());
        }
    }
    Ok(points)
}
