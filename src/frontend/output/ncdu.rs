//! ncdu's export format, in which each directory is an array of itself and all that it holds.
//!
//! Rows come in any order, so they wait in a temporary file. Only the directories are kept in memory.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Footer, OutputRow, RowWriter};
use crate::base::path;
use crate::engine::walk::SUBVOLUME_ROOT_INODE;
use crate::query::{Column, EntryKind, Value};

pub const COLUMNS: [Column; 9] = [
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
const MAX_EXTENT_BYTES: u64 = 1 << 20;

#[derive(Default)]
struct ExportedDirectory {
    /// Its fields after the name.
    fields: Vec<u8>,
    /// Where the entries that are no directories lie in the temporary file.
    extents: Vec<Range<u64>>,
    is_subvolume: bool,
}

pub struct NcduWriter {
    with_node: bool,
    /// By their components with a NUL before each, so that a directory comes right before its content.
    directories: BTreeMap<Vec<u8>, ExportedDirectory>,
    spool: BufWriter<File>,
    spool_length: u64,
}

fn write_name(name: &[u8], out: &mut dyn Write) -> io::Result<()> {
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

/// Copies entries, with `salt` mixed into the numbers of their hard links. A writable snapshot has
/// the same inode numbers and dates as its original, and ncdu would take its files for the same.
fn write_salted(mut entries: &[u8], salt: u64, out: &mut dyn Write) -> io::Result<()> {
    // In a name each quote has a backslash before it, so this is found nowhere else.
    const KEY: &[u8] = br#","ino":"#;
    while let Some(at) = memchr::memmem::find(entries, KEY).filter(|_| salt != 0) {
        let (before, rest) = entries.split_at(at + KEY.len());
        let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        out.write_all(before)?;
        write!(out, "{}", xxh3_64_with_seed(&rest[..digits], salt) >> 1)?;
        entries = &rest[digits..];
    }
    out.write_all(entries)
}

impl NcduWriter {
    pub fn new(with_node: bool) -> io::Result<Self> {
        let waiting = BufWriter::with_capacity(64 << 10, tempfile::tempfile()?);
        let directories = [(Vec::new(), ExportedDirectory::default())].into();
        Ok(Self { with_node, directories, spool: waiting, spool_length: 0 })
    }

    /// Makes it, and those above it, if need be.
    fn directory_mut(&mut self, node: &[u8], at: &[u8]) -> &mut ExportedDirectory {
        let mut key = Vec::with_capacity(node.len() + at.len() + 1);
        for name in self.with_node.then_some(node).into_iter().chain(path::components(at)) {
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
}

impl RowWriter for NcduWriter {
    fn write_row(&mut self, row: OutputRow<'_>, _: &mut dyn Write) -> io::Result<()> {
        let [node, at, kind] = [0, 1, 2].map(|at| row.cells[at].as_text().unwrap_or_default());
        let [size, allocated, mtime, links, inode, ctime] =
            [3, 4, 5, 6, 7, 8].map(|at| if let Value::Int(it) = row.cells[at] { it } else { 0 });
        let mut fields = Vec::new();
        write!(fields, r#","dsize":{allocated},"mtime":{}"#, (mtime / 1_000_000_000).max(0))?;
        if kind == EntryKind::Dir.name().as_bytes() {
            let directory = self.directory_mut(node, at);
            directory.fields = fields;
            // On btrfs, and on few other file systems, a directory has one link.
            directory.is_subvolume = inode == SUBVOLUME_ROOT_INODE.into() && links == 1;
            return Ok(());
        }
        write!(fields, r#","asize":{size}"#)?;
        if links > 1 {
            // ncdu counts each number once. Those of inodes repeat on other nodes and file systems.
            let number = xxh3_64(&[node, &inode.to_le_bytes(), &ctime.to_le_bytes()].concat()) >> 1;
            write!(fields, r#","ino":{number},"hlnkc":true,"nlink":{links}"#)?;
        }
        if kind != EntryKind::File.name().as_bytes() {
            fields.extend(br#","notreg":true"#);
        }
        let ((parent, name), mut entry) = (at.split_at(path::name_offset(at)), b",\n".to_vec());
        write_name(name, &mut entry)?;
        entry.extend(fields.iter().chain(b"}"));
        self.spool.write_all(&entry)?;
        let new = self.spool_length..self.spool_length + entry.len() as u64;
        self.spool_length = new.end;
        let stretches = &mut self.directory_mut(node, parent).extents;
        match stretches.last_mut() {
            Some(last) if last.end == new.start && new.end - last.start < MAX_EXTENT_BYTES => {
                last.end = new.end
            }
            _ => stretches.push(new),
        }
        Ok(())
    }

    fn write_end(&mut self, summary: Option<&Footer<'_>>, out: &mut dyn Write) -> io::Result<()> {
        const UNREAD: &[u8] = br#","read_error":true"#;
        for report in summary.iter().flat_map(|it| it.nodes).filter(|it| !it.is_complete()) {
            let places = report.problems.iter().map(|problem| &problem.path[..]);
            for at in places.chain(report.problems.is_empty().then_some(&b"/"[..])) {
                self.directory_mut(report.name.as_bytes(), at).fields.extend(UNREAD);
            }
        }
        self.spool.flush()?;
        let (version, now) = (env!("CARGO_PKG_VERSION"), jiff::Timestamp::now().as_second());
        write!(out, r#"[1,2,{{"progname":"glance","progver":"{version}","timestamp":{now}}}"#)?;
        let (mut open, mut bytes) = (0, Vec::new());
        // For each directory that is open, a number for its subvolume, or 0 outside any.
        let mut salts: Vec<u64> = Vec::new();
        for (key, ExportedDirectory { fields, extents: stretches, is_subvolume }) in
            &self.directories
        {
            let depth = memchr::memchr_iter(0, key).count();
            salts.truncate(depth);
            let salt =
                if *is_subvolume { xxh3_64(key) } else { salts.last().copied().unwrap_or(0) };
            salts.push(salt);
            out.write_all(&b"]".repeat(std::mem::replace(&mut open, depth + 1) - depth))?;
            out.write_all(b",\n[")?;
            write_name(memchr::memrchr(0, key).map_or(b"/", |at| &key[at + 1..]), out)?;
            out.write_all(fields)?;
            out.write_all(b"}")?;
            for Range { start, end } in stretches {
                bytes.resize((end - start) as usize, 0);
                self.spool.get_ref().read_exact_at(&mut bytes, *start)?;
                write_salted(&bytes, salt, out)?;
            }
        }
        writeln!(out, "{}", "]".repeat(open + 1))
    }
}
