//! What GNU `du` and `find` say.

use std::process::Command;

use super::Run;

/// The bytes that `du -x` counts under all of `paths`.
pub fn du(paths: &[&str]) -> u64 {
    let text = Run::of(Command::new("du").arg("-xscB1").args(paths)).text();
    text.lines().last().unwrap().split('\t').next().unwrap().parse().unwrap()
}

#[derive(Clone, Debug)]
pub struct Found {
    /// `f`, `d`, `l` and so on.
    pub kind: char,
    pub size: u64,
    pub allocated: u64,
    pub links: u64,
    pub inode: u64,
    pub depth: u64,
    pub mode: u64,
    /// Seconds.
    pub mtime: f64,
    pub ctime: f64,
    pub owner: String,
    pub path: String,
}

impl Found {
    pub fn dir(&self) -> &str {
        self.path.rsplit_once('/').unwrap().0
    }

    pub fn name(&self) -> &str {
        self.path.rsplit_once('/').unwrap().1
    }

    pub fn ext(&self) -> String {
        let parts = self.name().rsplit_once('.');
        let parts = parts.filter(|(stem, _)| !stem.is_empty() && self.kind != 'd');
        parts.map_or_else(String::new, |(_, ext)| ext.to_lowercase())
    }
}

/// Every entry that `find -xdev` lists.
pub fn find(paths: &[&str]) -> Vec<Found> {
    let format = "%y %s %b %n %i %d %m %T@ %C@ %u %p\\0";
    let run = Run::of(Command::new("find").args(paths).args(["-xdev", "-printf", format]));
    let found = |line: &str| {
        let fields: Vec<&str> = line.splitn(11, ' ').collect();
        let number = |at: usize| fields[at].parse::<u64>().unwrap();
        Found {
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
    run.text().split_terminator('\0').map(found).collect()
}
