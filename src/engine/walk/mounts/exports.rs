//! Reads the list of directories that this machine's NFS server exports, in the format of
//! exports(5).

use std::io;
use std::path::PathBuf;

use tracing::debug;

use super::table::unescape;
use crate::base::path;

/// A directory that this machine's NFS server exports.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NfsExport {
    pub directory: Vec<u8>,
    /// Whether the export has `fsid=0`, which makes NFSv4 clients give all paths relative to it.
    pub is_nfs4_root: bool,
}

/// Reads both the configured exports and the active ones, since `exportfs` can add exports that no
/// configuration file lists.
pub fn read() -> Vec<NfsExport> {
    let mut files = vec![PathBuf::from("/etc/exports"), PathBuf::from("/var/lib/nfs/etab")];
    let extra = std::fs::read_dir("/etc/exports.d").into_iter().flatten().flatten();
    let extra = extra.map(|entry| entry.path());
    files.extend(extra.filter(|file| file.extension().is_some_and(|ending| ending == "exports")));

    let mut exports = Vec::new();
    for file in files {
        match std::fs::read(&file) {
            Ok(text) => exports.extend(parse(&text)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => debug!(%error, "cannot read the exports in {file:?}"),
        }
    }
    exports.sort();
    exports.dedup();
    exports
}

/// Parses the text of an exports file. Lines that do not begin with an absolute path are ignored.
pub fn parse(text: &[u8]) -> Vec<NfsExport> {
    split_lines(text).iter().filter_map(|words| parse_line(words)).collect()
}

fn parse_line(words: &[Vec<u8>]) -> Option<NfsExport> {
    let (directory, clients) = words.split_first()?;
    let mut options = clients.iter().flat_map(|word| word.split(|byte| b"(),-".contains(byte)));
    directory.starts_with(b"/").then(|| NfsExport {
        directory: path::normalize(&unescape(directory)),
        is_nfs4_root: options.any(|option| option == b"fsid=0" || option == b"fsid=root"),
    })
}

/// Splits the text into lines of words. It drops comments and quotes, and joins continued lines.
fn split_lines(text: &[u8]) -> Vec<Vec<Vec<u8>>> {
    let mut lines = Vec::new();
    let mut words = Vec::new();
    for line in text.split(|&byte| byte == b'\n').chain([&b""[..]]) {
        let continued = line.trim_ascii_end().strip_suffix(b"\\");
        let mut word = Vec::new();
        let mut is_quoted = false;
        let mut has_comment = false;
        for &byte in continued.unwrap_or(line) {
            match byte {
                b'"' => is_quoted = !is_quoted,
                b'#' if !is_quoted && word.is_empty() => {
                    has_comment = true;
                    break;
                }
                _ if !is_quoted && byte.is_ascii_whitespace() => {
                    words.push(std::mem::take(&mut word));
                }
                _ => word.push(byte),
            }
        }
        words.push(word);
        if continued.is_none() || has_comment {
            words.retain(|word| !word.is_empty());
            lines.push(std::mem::take(&mut words));
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_escapes_comments_and_continued_lines_are_understood() {
        let text = br#"# /commented *(rw) \
/srv/ 10.0.0.0/8(ro) \
      *.example(rw,fsid=0)
  "/srv/my #1 home" one(rw) # fsid=0
/srv/a\040b	*(rw,fsid=07)
/pub -ro,fsid=root two
relative *(rw)
/last \"#;

        let exports = parse(text);

        let found: Vec<_> =
            exports.iter().map(|export| (&export.directory[..], export.is_nfs4_root)).collect();
        let expected: [(&[u8], bool); 5] = [
            (b"/srv", true),
            (b"/srv/my #1 home", false),
            (b"/srv/a b", false),
            (b"/pub", true),
            (b"/last", false),
        ];
        assert_eq!(found, expected);
    }
}
