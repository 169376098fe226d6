//! Reads the TOML config file.
//!
//! An error gives the number of the line and never its text, because the line may hold a token.

mod confusables;
mod encoding;
mod entries;

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use toml::{Spanned, Value};

use super::flags::DaemonFlags;
use super::keys::{ConfigKey, SettingKind, default_flags};
use encoding::ConfigEncodingError;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Why a config file could not be loaded.
#[derive(Debug, thiserror::Error)]
pub enum ConfigFileError {
    #[error("cannot read the config file {}", path.display())]
    Unreadable { path: PathBuf, source: io::Error },
    #[error("{}: it is over 1 MiB long; is this the config file?", path.display())]
    TooLong { path: PathBuf },
    #[error("{}: {reason}", path.display())]
    Encoding { path: PathBuf, reason: ConfigEncodingError },
    #[error("{}: {reason}", path.display())]
    Content { path: PathBuf, reason: ConfigLineError },
}

/// A mistake on one line of the config file.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct ConfigLineError {
    line: usize,
    message: String,
}

/// Returns the settings in the file at `path`, with the default for each that it does not set.
pub fn read(path: &Path) -> Result<DaemonFlags, ConfigFileError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|source| ConfigFileError::Unreadable { path: path.into(), source })?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(ConfigFileError::TooLong { path: path.into() });
    }
    let text = encoding::decode(&bytes)
        .map_err(|reason| ConfigFileError::Encoding { path: path.into(), reason })?;
    let dir = path.parent().unwrap_or(path);
    parse(&text, dir).map_err(|reason| ConfigFileError::Content { path: path.into(), reason })
}

/// Parses the text of a config file. Relative paths in it are taken from `dir`.
fn parse(text: &str, dir: &Path) -> Result<DaemonFlags, ConfigLineError> {
    let error_at = |offset: usize, message: String| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        ConfigLineError { line, message }
    };
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let explanation = confusables::explain_syntax_error(text, offset);
        error_at(offset, explanation.unwrap_or_else(|| error.message().into()))
    })?;
    let keys = ConfigKey::all();
    let mut flags = default_flags();
    let mut seen = HashSet::new();
    for (written, value) in &table {
        let start = written.span().start;
        let key = entries::find_key(written.get_ref(), &keys)
            .map_err(|error| error_at(start, error.to_string()))?;
        let name = &key.name;
        if !seen.insert(name) {
            return Err(error_at(start, format!("{name} is set twice")));
        }
        let confusable = confusables::first_confusable_in(value);
        if let Err(error) = entries::apply_entry(&mut flags, key, value, dir) {
            let within_entry =
                error.offending_key_as_written().and_then(|word| text.get(start..)?.find(word));
            let cause = confusable.map(|found| format!(". It holds {found}")).unwrap_or_default();
            let offset = start + within_entry.unwrap_or(0);
            return Err(error_at(offset, format!("{name}: {error}{cause}")));
        }
        // A real path may hold a confusable character, so this is only a warning.
        if let Some(found) = confusable
            && matches!(key.kind, SettingKind::Path | SettingKind::Root | SettingKind::Disk)
        {
            let warning = error_at(start, format!("{name} holds {found}"));
            tracing::warn!("in the config file, {warning}");
        }
    }
    Ok(flags)
}

#[cfg(test)]
mod tests {
    use super::encoding::decode;
    use super::*;
    use crate::daemon::config::node_config::RootConfig;
    use crate::engine::catalog::WatchMode;

    fn error_message(text: &str) -> String {
        parse(text, Path::new("/etc")).err().unwrap().to_string()
    }

    #[test]
    fn a_value_of_the_wrong_type_or_range_says_what_to_write() {
        for (line, expected) in [
            ("xml = 'true'", "xml: write true or false, without quotes"),
            ("name = 1", "name: write text, in quotes"),
            ("name = ['a']", "name: write text, in quotes"),
            ("weight = true", "weight: write a number"),
            ("out_degree = -1", "out-degree: give a whole number from 2 to 100"),
            ("watcher = 'x'", "watcher: write \"auto\", \"inotify\" or \"none\""),
            ("hashing = ''", "hashing: write \"learned\" or \"paper\""),
            ("state-dir = ''", "state-dir: the path is empty"),
            ("root = { xml = true }", "root: a root needs a path"),
        ] {
            assert_eq!(error_message(line), format!("line 1: {expected}"));
        }
    }

    #[test]
    fn relative_paths_are_taken_from_the_directory_of_the_file() {
        let text =
            "state-dir = 's'\ndisk = ['d,capacity=1kB', '/e']\nexclude = '../x'\nwatcher = 'None'";

        let flags = parse(text, Path::new("/etc")).unwrap();

        assert_eq!(flags.state_dir.unwrap(), Path::new("/etc/s"));
        assert_eq!(flags.disk[0].path, Path::new("/etc/d"));
        assert_eq!(flags.disk[0].capacity, Some(1000));
        assert_eq!(flags.disk[1].path, Path::new("/e"));
        assert_eq!(flags.exclude[0].base_dir, Path::new("/etc"));
        assert_eq!(flags.watcher, WatchMode::None);
    }

    #[test]
    fn files_from_windows_read_the_same() {
        let windows = "\u{feff}name = \"é\"\r\nroot = [\"data\", \"/srv\"]\r\n";
        let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [windows.into(), wide] {
            let flags = parse(&decode(&bytes).unwrap(), Path::new("/etc")).unwrap();
            assert_eq!(flags.name.as_deref(), Some("é"));
            assert_eq!(flags.root, ["/etc/data", "/srv"].map(|path| RootConfig::at(path.into())));
        }
    }

    #[test]
    fn a_misspelt_key_is_shown_with_its_line_and_the_closest_real_key() {
        assert_eq!(
            error_message("name = 'a'\n\nwieght = 2\n"),
            "line 3: there is no key \"wieght\"; did you mean weight?"
        );
        assert_eq!(
            error_message("[[root]]\npath = '/a'\n[[root]]\npaht = '/b'\n"),
            "line 4: root: there is no key \"paht\"; did you mean path?"
        );
    }

    #[test]
    fn a_character_that_is_invisible_or_passes_for_ascii_is_named() {
        for (line, expected) in [
            ("name\u{a0}= 'a'", "column 5 holds a no-break space (U+00A0)"),
            ("name =\u{a0}'a'", "column 7 holds a no-break space (U+00A0)"),
            ("xml = true\u{a0}", "column 11 holds a no-break space (U+00A0)"),
            ("\u{a0}# a comment", "column 1 holds a no-break space (U+00A0)"),
            ("root = ['é\u{a0}',\u{202f}'b']", "column 14 holds a narrow no-break space (U+202F)"),
            ("\u{200b}name = 'a'", "a zero-width space (U+200B); delete it"),
            ("\u{feff}name = 'a'", "a byte order mark (U+FEFF)"),
            ("name = “a”", "a curly quote (U+201C); replace it with \""),
            ("name = \"a”", "column 10 holds a curly quote (U+201D)"),
            ("state–dir = 'a'", "an en dash (U+2013); replace it with -"),
            ("```toml", "the fence of a Markdown code block"),
            ("name ＝ 'a'", "(U+FF1D); replace it with ="),
            ("n\u{430}me = 'a'", "(U+0430), which is not ASCII"),
            ("name = 'a\u{1b}'", "a control character (U+001B)"),
            ("watcher = 'auto\u{a0}'", "a no-break space (U+00A0)"),
        ] {
            let message = error_message(&format!("weight = 1\n{line}\n"));
            assert!(message.starts_with("line 2: ") && message.contains(expected), "{message}");
        }
        assert!(decode(b"\nname\xa0= 'a'").unwrap_err().to_string().contains("a no-break space"));
    }

    #[test]
    fn a_confusable_character_is_not_blamed_where_it_is_allowed() {
        assert!(parse("# a\u{a0}“note”\nroot = 'a\u{a0}b'\n", Path::new("/etc")).is_ok());
        assert!(!error_message("name = = 'a\u{a0}b' # \u{a0}\n").contains("U+"));
    }

    #[test]
    fn an_error_does_not_quote_its_line_since_it_may_hold_a_token() {
        let message = error_message("\njoin = \"hunter2\n");
        assert!(message.starts_with("line 2: ") && !message.contains("hunter2"), "{message}");
    }
}
