//! Lists the ways in which a process refers to files: its descriptors, its mappings and its
//! program. This reads only `/proc`, and touches none of the files.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::OsStringExt;

use foldhash::HashSet;

use super::process::{ProcessDir, field_value};

/// What the kernel appends to the path of a file whose name has been removed.
pub(super) const DELETED_SUFFIX: &[u8] = b" (deleted)";

/// The files that a scan looks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileSelection {
    /// Files that have no name left, and so take space that no directory shows.
    Deleted,
    /// Files that a process can write to, through a descriptor or a shared mapping.
    OpenForWriting,
}

/// One way in which a process keeps a file in use.
pub(super) struct FileReference {
    pub process: ProcessDir,
    pub kind: ReferenceKind,
    /// A number that the references to one mount share, so that all can be skipped if it hangs.
    pub mount_key: u64,
}

pub(super) enum ReferenceKind {
    Descriptor(u32),
    Mapping(Mapping),
    Program,
}

/// A line of `/proc/PID/maps` that maps a file.
#[derive(Debug, PartialEq)]
pub struct Mapping {
    start_address: u64,
    end_address: u64,
    /// The device of the file system, as the mount table gives it.
    pub(super) device: u64,
    pub(super) inode: u64,
    /// The path as the kernel shows it, in which a newline is `\012`.
    pub(super) shown_path: Vec<u8>,
}

/// The part of `/proc/PID/fdinfo/N` that every descriptor has.
pub(super) struct DescriptorInfo {
    is_writable: bool,
    pub mount_id: u64,
}

impl FileReference {
    /// Returns the link in `/proc` that leads to the file.
    pub fn proc_link(&self) -> String {
        let dir = self.process.path();
        match &self.kind {
            ReferenceKind::Descriptor(number) => format!("{dir}/fd/{number}"),
            ReferenceKind::Mapping(mapping) => {
                format!("{dir}/map_files/{:x}-{:x}", mapping.start_address, mapping.end_address)
            }
            ReferenceKind::Program => format!("{dir}/exe"),
        }
    }
}

/// Returns those of the numbered descriptors that may lead to a selected file.
pub(super) fn descriptor_references(
    process: ProcessDir,
    numbers: &[u32],
    selection: FileSelection,
) -> io::Result<Vec<FileReference>> {
    let mut references = Vec::new();
    for &number in numbers {
        match descriptor_reference(process, number, selection) {
            Ok(reference) => references.extend(reference),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(error),
            // The descriptor has been closed since it was listed.
            Err(_) => {}
        }
    }
    Ok(references)
}

fn descriptor_reference(
    process: ProcessDir,
    number: u32,
    selection: FileSelection,
) -> io::Result<Option<FileReference>> {
    let dir = process.path();
    match read_link(&format!("{dir}/fd/{number}")) {
        Ok(target) if !may_be_selected(&target, selection) => return Ok(None),
        Ok(_) => {}
        // The kernel cannot show a path of over 4,096 bytes, but the file can still be measured.
        Err(error) if error.kind() == io::ErrorKind::InvalidFilename => {}
        Err(error) => return Err(error),
    }
    let info = DescriptorInfo::read(&format!("{dir}/fdinfo/{number}"))?;
    if selection == FileSelection::OpenForWriting && !info.is_writable {
        return Ok(None);
    }
    let kind = ReferenceKind::Descriptor(number);
    Ok(Some(FileReference { process, kind, mount_key: info.mount_id }))
}

/// Rules out most descriptors by their link alone, such as sockets, pipes and terminals.
fn may_be_selected(target: &[u8], selection: FileSelection) -> bool {
    let is_common_device = target == b"/dev/null" || target.starts_with(b"/dev/pts/");
    if !target.starts_with(b"/") || is_common_device {
        return false;
    }
    selection != FileSelection::Deleted || target.ends_with(DELETED_SUFFIX)
}

/// Returns one reference for each mapped file that may be selected.
pub(super) fn mapping_references(
    process: ProcessDir,
    selection: FileSelection,
) -> io::Result<Vec<FileReference>> {
    let dir = process.path();
    let maps = BufReader::new(File::open(format!("{dir}/maps"))?);
    let mut references = Vec::new();
    let mut seen = HashSet::default();
    for line in maps.split(b'\n') {
        let line = line?;
        if !is_mapping_selected(&line, selection) {
            continue;
        }
        let Some(mapping) = Mapping::parse(&line) else { continue };
        if seen.insert((mapping.inode, mapping.shown_path.clone())) {
            let mount_key = mapping.device;
            let kind = ReferenceKind::Mapping(mapping);
            references.push(FileReference { process, kind, mount_key });
        }
    }
    // A deleted program is among the mappings too, but following its own link takes fewer rights.
    if selection == FileSelection::Deleted
        && !references.is_empty()
        && read_link(&format!("{dir}/exe")).is_ok_and(|path| path.ends_with(DELETED_SUFFIX))
    {
        let mount_key = references[0].mount_key;
        references.push(FileReference { process, kind: ReferenceKind::Program, mount_key });
    }
    Ok(references)
}

/// Judges a line of `maps` before it is parsed, since a process has hundreds and few are selected.
fn is_mapping_selected(line: &[u8], selection: FileSelection) -> bool {
    match selection {
        FileSelection::Deleted => line.ends_with(DELETED_SUFFIX),
        FileSelection::OpenForWriting => {
            let permissions = line.split(|&byte| byte == b' ').nth(1);
            matches!(permissions, Some([_, b'w', _, b's']))
        }
    }
}

impl Mapping {
    /// Parses a line such as `7f00-7f10 rw-s 00000000 fe:01 1234   /var/db`. Returns `None` for a
    /// line that maps no file.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let path_offset = memchr::memchr(b'/', line)?;
        let (fields, shown_path) = line.split_at(path_offset);
        let mut fields = str::from_utf8(fields).ok()?.split_ascii_whitespace();
        let (start_address, end_address) = fields.next()?.split_once('-')?;
        let _permissions = fields.next()?;
        let _file_offset = fields.next()?;
        let (major, minor) = fields.next()?.split_once(':')?;
        let inode = fields.next()?.parse().ok()?;
        // A further field is the start of a name that is no path, such as `[anon:a/b]`.
        if fields.next().is_some() {
            return None;
        }
        let major = u32::from_str_radix(major, 16).ok()?;
        let minor = u32::from_str_radix(minor, 16).ok()?;
        Some(Self {
            start_address: u64::from_str_radix(start_address, 16).ok()?,
            end_address: u64::from_str_radix(end_address, 16).ok()?,
            device: rustix::fs::makedev(major, minor),
            inode,
            shown_path: shown_path.to_vec(),
        })
    }
}

impl DescriptorInfo {
    pub fn read(path: &str) -> io::Result<Self> {
        let text = fs::read(path)?;
        let info = Self::parse(&String::from_utf8_lossy(&text));
        info.ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    pub fn parse(text: &str) -> Option<Self> {
        let flags = i32::from_str_radix(field_value(text, "flags")?, 8).ok()?;
        let access_mode = flags & libc::O_ACCMODE;
        Some(Self {
            is_writable: access_mode == libc::O_WRONLY || access_mode == libc::O_RDWR,
            mount_id: field_value(text, "mnt_id")?.parse().ok()?,
        })
    }
}

pub(super) fn read_link(link: &str) -> io::Result<Vec<u8>> {
    Ok(fs::read_link(link)?.into_os_string().into_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapping_keeps_every_byte_of_its_path() {
        let line = b"00400000-00401000 rw-s 00000000 fe:1c 77     /a b/\xff (deleted)";
        let expected = Mapping {
            start_address: 0x40_0000,
            end_address: 0x40_1000,
            device: rustix::fs::makedev(254, 28),
            inode: 77,
            shown_path: b"/a b/\xff (deleted)".to_vec(),
        };
        assert!(is_mapping_selected(line, FileSelection::OpenForWriting));
        assert_eq!(Mapping::parse(line), Some(expected));
        assert_eq!(Mapping::parse(b"1000-2000 rw-p 00000000 00:00 0    [anon:a/b]"), None);
    }
}
