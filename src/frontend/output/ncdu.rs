//! Writes ncdu's export format, which is JSON in which each directory is an array of its own
//! description followed by its contents.
//!
//! Rows arrive in any order, but the format needs them grouped by directory. So the entries wait in a
//! temporary file, the spool, and only the directories are kept in memory.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::footer::Footer;
use super::row_writer::{OutputRow, RowWriter};
use crate::base::path;
use crate::engine::walk::SUBVOLUME_ROOT_INODE;
use crate::query::{Column, EntryKind, Value};

/// The columns that a plan must select for this format, in the order in which the writer reads them.
pub const REQUIRED_COLUMNS: [Column; 9] = [
    Column::Node,
    Column::Path,
    Column::Kind,
    Column::Size,
    Column::Allocated,
    Column::Mtime,
    Column::Links,
    Column::Inode,
    Column::Ctime,
];
/// The most bytes that are read back from the spool at once.
const MAX_SPOOL_EXTENT_BYTES: u64 = 1 << 20;

#[derive(Default)]
struct ExportedDirectory {
    /// The JSON fields that follow the directory's name.
    encoded_json_fields: Vec<u8>,
    /// The byte ranges of the spool that hold this directory's entries, other than subdirectories.
    child_entry_spool_ranges: Vec<Range<u64>>,
    is_subvolume: bool,
}

pub struct NcduWriter {
    /// Whether each node's files are put in a top-level directory that is named after the node.
    has_directory_per_node: bool,
    /// The key is the path with a NUL before each component, so that each directory sorts right
    /// before its subdirectories.
    directories: BTreeMap<Vec<u8>, ExportedDirectory>,
    entry_spool_file: BufWriter<File>,
    spool_length: u64,
}

/// Opens the JSON object of an entry and writes its name. ncdu accepts bytes that are not UTF-8.
fn open_object_with_name(name: &[u8], out: &mut dyn Write) -> io::Result<()> {
    out.write_all(br#"{"name":""#)?;
    for byte in name {
        match byte {
            b'"' | b'\\' => out.write_all(&[b'\\', *byte])?,
            ..b' ' | 0x7f => write!(out, "\\u{byte:04x}")?,
            _ => out.write_all(&[*byte])?,
        }
    }
    out.write_all(b"\"")
}

/// Copies spooled entries to `out`, and mixes `salt` into the inode numbers of hard links.
///
/// A writable btrfs snapshot has the same inode numbers and dates as its original, so without a salt
/// for each subvolume ncdu would count the files of both as links to one file.
fn write_with_salted_inodes(mut entries: &[u8], salt: u64, out: &mut dyn Write) -> io::Result<()> {
    // Each quote within a name has a backslash before it, so this cannot match inside a name.
    const INODE_KEY: &[u8] = br#","ino":"#;
    if salt == 0 {
        return out.write_all(entries);
    }
    while let Some(offset) = memchr::memmem::find(entries, INODE_KEY) {
        let (before, rest) = entries.split_at(offset + INODE_KEY.len());
        let digit_count = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        out.write_all(before)?;
        write!(out, "{}", xxh3_64_with_seed(&rest[..digit_count], salt) >> 1)?;
        entries = &rest[digit_count..];
    }
    out.write_all(entries)
}

impl NcduWriter {
    pub fn new(with_node: bool) -> io::Result<Self> {
        let spool = BufWriter::with_capacity(64 << 10, tempfile::tempfile()?);
        let directories = [(Vec::new(), ExportedDirectory::default())].into();
        Ok(Self {
            has_directory_per_node: with_node,
            directories,
            entry_spool_file: spool,
            spool_length: 0,
        })
    }

    /// Returns the directory at `dir_path`, and first adds it and its ancestors if they are missing.
    fn get_or_insert_directory(&mut self, node: &[u8], dir_path: &[u8]) -> &mut ExportedDirectory {
        let mut key = Vec::with_capacity(node.len() + dir_path.len() + 1);
        for name in self
            .has_directory_per_node
            .then_some(node)
            .into_iter()
            .chain(path::components(dir_path))
        {
            key.push(0);
            key.extend(name);
        }
        if !self.directories.contains_key(&key) {
            for end in memchr::memchr_iter(0, &key) {
                self.directories.entry(key[..end].to_vec()).or_default();
            }
        }
        self.directories.entry(key).or_default()
    }

    /// Appends an entry that is not a directory to the spool, and records its place in its parent.
    fn spool_entry(&mut self, node: &[u8], entry_path: &[u8], fields: &[u8]) -> io::Result<()> {
        let (parent, name) = entry_path.split_at(path::file_name_offset(entry_path));
        let mut entry = b",\n".to_vec();
        open_object_with_name(name, &mut entry)?;
        entry.extend(fields);
        entry.push(b'}');
        self.entry_spool_file.write_all(&entry)?;
        let added = self.spool_length..self.spool_length + entry.len() as u64;
        self.spool_length = added.end;
        let extents = &mut self.get_or_insert_directory(node, parent).child_entry_spool_ranges;
        match extents.last_mut() {
            Some(last)
                if last.end == added.start && added.end - last.start < MAX_SPOOL_EXTENT_BYTES =>
            {
                last.end = added.end
            }
            _ => extents.push(added),
        }
        Ok(())
    }

    /// Marks the directories that could not be read. If a node's answer is incomplete but names no
    /// such directory, its `/` is marked.
    fn mark_read_errors(&mut self, footer: &Footer<'_>) {
        const READ_ERROR: &[u8] = br#","read_error":true"#;
        for report in footer.node_reports.iter().filter(|report| !report.is_complete()) {
            let node = report.node_name.as_bytes();
            for problem in &report.listed_path_problems {
                self.get_or_insert_directory(node, &problem.path)
                    .encoded_json_fields
                    .extend(READ_ERROR);
            }
            if report.listed_path_problems.is_empty() {
                self.get_or_insert_directory(node, b"/").encoded_json_fields.extend(READ_ERROR);
            }
        }
    }
}

impl RowWriter for NcduWriter {
    fn write_row(&mut self, row: OutputRow<'_>, _: &mut dyn Write) -> io::Result<()> {
        let text = |column: usize| row.cells[column].as_text().unwrap_or_default();
        let integer = |column: usize| match row.cells[column] {
            Value::Int(number) => number,
            _ => 0,
        };
        let [node, entry_path, kind] = [0, 1, 2].map(text);
        let [size, allocated, mtime, links, inode, ctime] = [3, 4, 5, 6, 7, 8].map(integer);
        let mut fields = Vec::new();
        write!(fields, r#","dsize":{allocated},"mtime":{}"#, (mtime / 1_000_000_000).max(0))?;
        if kind == EntryKind::Dir.name().as_bytes() {
            let directory = self.get_or_insert_directory(node, entry_path);
            directory.encoded_json_fields = fields;
            // A directory with one link suggests btrfs, since most other file systems give it two or more.
            directory.is_subvolume = inode == SUBVOLUME_ROOT_INODE.into() && links == 1;
            return Ok(());
        }
        write!(fields, r#","asize":{size}"#)?;
        if links > 1 {
            // ncdu counts each inode number once. Real numbers repeat across nodes and file systems,
            // so the node and the change time are hashed into them.
            let number = xxh3_64(&[node, &inode.to_le_bytes(), &ctime.to_le_bytes()].concat()) >> 1;
            write!(fields, r#","ino":{number},"hlnkc":true,"nlink":{links}"#)?;
        }
        if kind != EntryKind::File.name().as_bytes() {
            fields.extend(br#","notreg":true"#);
        }
        self.spool_entry(node, entry_path, &fields)
    }

    fn write_end(&mut self, footer: Option<&Footer<'_>>, out: &mut dyn Write) -> io::Result<()> {
        if let Some(footer) = footer {
            self.mark_read_errors(footer);
        }
        self.entry_spool_file.flush()?;
        let version = env!("CARGO_PKG_VERSION");
        let now = jiff::Timestamp::now().as_second();
        write!(out, r#"[1,2,{{"progname":"glance","progver":"{version}","timestamp":{now}}}"#)?;
        let mut buffer = Vec::new();
        // This has an item for each directory whose array is still open: a hash that identifies the
        // subvolume that the directory is in, or 0 if it is in none.
        let mut salts: Vec<u64> = Vec::new();
        for (key, directory) in &self.directories {
            let depth = memchr::memchr_iter(0, key).count();
            out.write_all(&b"]".repeat(salts.len() - depth))?;
            salts.truncate(depth);
            let inherited_salt = salts.last().copied().unwrap_or(0);
            let salt = if directory.is_subvolume { xxh3_64(key) } else { inherited_salt };
            salts.push(salt);
            out.write_all(b",\n[")?;
            open_object_with_name(
                memchr::memrchr(0, key).map_or(b"/", |last_nul| &key[last_nul + 1..]),
                out,
            )?;
            out.write_all(&directory.encoded_json_fields)?;
            out.write_all(b"}")?;
            for Range { start, end } in &directory.child_entry_spool_ranges {
                buffer.resize((end - start) as usize, 0);
                self.entry_spool_file.get_ref().read_exact_at(&mut buffer, *start)?;
                write_with_salted_inodes(&buffer, salt, out)?;
            }
        }
        writeln!(out, "{}", "]".repeat(salts.len() + 1))
    }
}
