//! Runs GNU `du` and `find`, which give the tests their expected answers.

use std::process::Command;

use super::CommandOutput;

/// Returns the total bytes that `du -x` counts under all of `paths`.
pub fn du(paths: &[&str]) -> u64 {
    let text = CommandOutput::of(Command::new("du").arg("-xscB1").args(paths)).text();
    let total_line = text.lines().last().unwrap();
    total_line.split('\t').next().unwrap().parse().unwrap()
}

/// A file, directory or other entry, with the attributes that GNU `find` prints for it.
#[derive(Clone, Debug)]
pub struct FindEntry {
    /// The type letter that `find` prints: `f` for a file, `d` for a directory, `l` for a symbolic
    /// link.
    pub kind: char,
    pub size: u64,
    pub allocated: u64,
    pub links: u64,
    pub inode: u64,
    pub depth: u64,
    pub mode: u64,
    /// The modification time, in seconds since the Unix epoch.
    pub mtime: f64,
    pub ctime: f64,
    pub owner: String,
    pub path: String,
}

impl FindEntry {
    pub fn dir(&self) -> &str {
        self.path.rsplit_once('/').unwrap().0
    }

    pub fn name(&self) -> &str {
        self.path.rsplit_once('/').unwrap().1
    }

    /// Returns the extension in lower case. Directories, and names such as `.profile`, have none.
    pub fn ext(&self) -> String {
        match self.name().rsplit_once('.') {
            Some((stem, ext)) if !stem.is_empty() && self.kind != 'd' => ext.to_lowercase(),
            _ => String::new(),
        }
    }
}

/// Returns every entry that `find -xdev` lists under `paths`.
pub fn find(paths: &[&str]) -> Vec<FindEntry> {
    let format = "%y %s %b %n %i %d %m %T@ %C@ %u %p\\0";
    let run =
        CommandOutput::of(Command::new("find").args(paths).args(["-xdev", "-printf", format]));
    let parse_entry = |line: &str| {
        let fields: Vec<&str> = line.splitn(11, ' ').collect();
        let number = |index: usize| fields[index].parse::<u64>().unwrap();
        FindEntry {
            kind: fields[0].parse().unwrap(),
            size: number(1),
            allocated: number(2) * 512,
            links: number(3),
            inode: number(4),
            depth: number(5),
            mode: u64::from_str_radix(fields[6], 8).unwrap(),
            mtime: fields[7].parse().unwrap(),
            ctime: fields[8].parse().unwrap(),
            owner: fields[9].into(),
            path: fields[10].into(),
        }
    };
    run.text().split_terminator('\0').map(parse_entry).collect()
}
