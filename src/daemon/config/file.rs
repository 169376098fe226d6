//! The TOML file. An error gives a line's number and never its text, which may hold a token.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use toml::{Spanned, Value};

use super::values::*;
use super::{DaemonFlags, DiskSpec, Exclusion, RootConfig, characters};
use crate::base::units::parse_duration;
use crate::engine::walk::Volume;
use crate::query::spelling;

const KEYS: [&str; 29] = [
    "system",
    "state-dir",
    "name",
    "listen",
    "advertise",
    "http",
    "s3",
    "root",
    "cross-mounts",
    "exclude",
    "no-catalog",
    "watcher",
    "rescan",
    "operators",
    "join",
    "weight",
    "xml",
    "hashing",
    "attach",
    "out-degree",
    "max-roots",
    "horizon",
    "lease",
    "summary-memory",
    "disk",
    "replicas",
    "move-rate",
    "bandwidth-share",
    "clustering",
];
const ROOT_KEYS: [&str; 5] = ["path", "shared-as", "no-catalog", "xml", "cross-mounts"];
const MAX_LENGTH: u64 = 1 << 20;

pub fn read(file: &Path) -> Result<DaemonFlags> {
    let mut bytes = Vec::new();
    std::fs::File::open(file)
        .and_then(|opened| opened.take(MAX_LENGTH + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read the config file {}", file.display()))?;
    let dir = file.parent().unwrap_or(file);
    decode(bytes)
        .and_then(|text| parse(&text, dir))
        .map_err(|mistake| anyhow!("{}: {mistake}", file.display()))
}

/// Takes the encodings that editors on Windows write.
fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| odd.is_empty())
    };
    let text = match &bytes[..] {
        _ if bytes.len() as u64 > MAX_LENGTH => {
            return Err("it is over 1 MiB long; is this the config file?".into());
        }
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => Some(
            str::from_utf8(&bytes).map_err(|_| characters::explain_encoding_error(&bytes))?.into(),
        ),
    };
    let text = text.filter(|text| !text.contains('\0'));
    let text = text.ok_or("it is not UTF-8 text; save it as UTF-8")?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Relative paths are taken from `dir`.
fn parse(text: &str, dir: &Path) -> Result<DaemonFlags, String> {
    let at = |offset: usize, mistake: &str| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("line {line}: {mistake}")
    };
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        at(
            offset,
            characters::explain_syntax_error(text, offset).as_deref().unwrap_or(error.message()),
        )
    })?;
    let (mut flags, mut seen) = (DaemonFlags::default(), Vec::new());
    for (typed, value) in &table {
        let start = typed.span().start;
        let key = known(typed.get_ref(), &KEYS).map_err(|mistake| at(start, &mistake))?;
        if seen.contains(&key) {
            return Err(at(start, &format!("{key} is set twice")));
        }
        seen.push(key);
        let lookalike = characters::lookalike_in(value);
        set(&mut flags, key, value, dir).map_err(|Mistake { text: mistake, near }| {
            let within = near.and_then(|word| text.get(start..)?.find(&word));
            let cause = lookalike.map(|found| format!(". It holds {found}")).unwrap_or_default();
            at(start + within.unwrap_or(0), &format!("{key}: {mistake}{cause}"))
        })?;
        // A path may really hold such a character, so this is no error.
        if let Some(found) = lookalike.filter(|_| matches!(key, "root" | "state-dir" | "disk")) {
            tracing::warn!("in the config file, {}", at(start, &format!("{key} holds {found}")));
        }
    }
    Ok(flags)
}

struct Mistake {
    text: String,
    /// A word that finds the line, if the value takes several.
    near: Option<String>,
}

impl<T: Into<String>> From<T> for Mistake {
    fn from(text: T) -> Self {
        Self { text: text.into(), near: None }
    }
}

fn known(typed: &str, keys: &[&'static str]) -> Result<&'static str, String> {
    let key = typed.replace('_', "-");
    keys.iter().copied().find(|known| *known == key).ok_or_else(|| {
        let nearest = spelling::closest_match(&key, keys.iter().copied()).unwrap_or_default();
        format!("there is no key {typed:?}; did you mean {nearest}?")
    })
}

fn set(flags: &mut DaemonFlags, key: &str, value: &Value, dir: &Path) -> Result<(), Mistake> {
    match key {
        "system" => flags.system = Some(truth(value)?),
        "state-dir" => flags.state_dir = Some(place(value, dir)?),
        "name" => flags.name = Some(parse_name(text(value)?)?),
        "listen" => flags.listen = Some(text(value)?.parse()?),
        "advertise" => flags.advertise = Some(text(value)?.parse()?),
        "http" => flags.http = Some(text(value)?.parse()?),
        "s3" => flags.s3 = Some(text(value)?.parse()?),
        "root" => {
            for item in items(value) {
                flags.root.push(root(item, dir)?);
            }
        }
        "exclude" => {
            for item in items(value) {
                flags.exclude.push(Exclusion { glob: text(item)?.into(), base: dir.join(".") });
            }
        }
        "cross-mounts" => flags.cross_mounts = Some(truth(value)?),
        "no-catalog" => flags.no_catalog = Some(truth(value)?),
        "watcher" => {
            let watching = clap::ValueEnum::from_str(text(value)?, true);
            flags.watcher = Some(watching.map_err(|_| "write \"auto\", \"inotify\" or \"none\"")?);
        }
        "rescan" => flags.rescan = Some(parse_duration(text(value)?)?),
        "operators" => flags.operators = Some(parse_group(text(value)?)?),
        "join" => flags.join = Some(text(value)?.into()),
        "xml" => flags.xml = Some(truth(value)?),
        "hashing" => {
            let hashing = clap::ValueEnum::from_str(text(value)?, true);
            flags.hashing = Some(hashing.map_err(|_| "write \"learned\" or \"paper\"")?);
        }
        "attach" => {
            let attachment = clap::ValueEnum::from_str(text(value)?, true);
            flags.attach = Some(attachment.map_err(|_| "write \"content\" or \"proximity\"")?);
        }
        "out-degree" => flags.out_degree = Some(parse_out_degree(&number(value)?)?),
        "max-roots" => flags.max_roots = Some(parse_max_roots(&number(value)?)?),
        "horizon" => flags.horizon = Some(parse_horizon(&number(value)?)?),
        "lease" => flags.lease = Some(parse_lease(text(value)?)?),
        "summary-memory" => flags.summary_memory = Some(parse_memory(&number(value)?)?),
        "disk" => {
            for item in items(value) {
                let disk: DiskSpec = text(item)?.parse()?;
                let path = place(&disk.path.to_string_lossy().as_ref().into(), dir)?;
                flags.disk.push(DiskSpec { path, ..disk });
            }
        }
        "replicas" => flags.replicas = Some(parse_replicas(&number(value)?)?),
        "move-rate" => flags.move_rate = Some(parse_rate(&number(value)?)?),
        "bandwidth-share" => flags.bandwidth_share = Some(parse_bandwidth_share(&number(value)?)?),
        "clustering" => {
            let method = clap::ValueEnum::from_str(text(value)?, true);
            flags.clustering = Some(method.map_err(
                |_| "write \"partial\", \"fragments\", \"best-fit\", \"first-fit\" or \"none\"",
            )?);
        }
        "weight" => flags.weight = Some(number(value)?.parse()?),
        _ => return Err(format!("{key} cannot be set in the file").into()),
    }
    Ok(())
}

fn root(value: &Value, dir: &Path) -> Result<RootConfig, Mistake> {
    let Value::Table(table) = value else { return Ok(RootConfig::at(place(value, dir)?)) };
    let (mut path, mut shared_as, mut no_catalog, mut xml) = (None, None, None, None);
    let mut cross_mounts = None;
    for (typed, value) in table {
        let near = |text: String| Mistake { text, near: Some(typed.clone()) };
        let key = known(typed, &ROOT_KEYS).map_err(|mistake| match known(typed, &KEYS) {
            Ok(key) => {
                near(format!("{key} is not a key of a root; move it above the first [[root]]"))
            }
            Err(_) => near(mistake),
        })?;
        match key {
            "path" => path = Some(place(value, dir)?),
            "shared-as" => {
                let export = Volume::parse_remote(text(value)?);
                shared_as = Some(export.ok_or("write shared-as like \"server:/export\"")?);
            }
            "cross-mounts" => cross_mounts = Some(truth(value)?),
            "xml" => xml = Some(truth(value)?),
            _ => no_catalog = Some(truth(value)?),
        }
    }
    Ok(RootConfig {
        path: path.ok_or("a root needs a path")?,
        shared_as,
        no_catalog,
        xml,
        cross_mounts,
    })
}

/// A list, or one item in place of it.
fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn text(value: &Value) -> Result<&str, &'static str> {
    value.as_str().ok_or("write text, in quotes")
}

/// As it would be typed after a flag.
fn number(value: &Value) -> Result<String, &'static str> {
    match value {
        Value::Integer(number) => Ok(number.to_string()),
        Value::Float(number) => Ok(number.to_string()),
        other => other.as_str().map(String::from).ok_or("write a number"),
    }
}

fn truth(value: &Value) -> Result<bool, &'static str> {
    value.as_bool().ok_or("write true or false, without quotes")
}

fn place(value: &Value, dir: &Path) -> Result<PathBuf, &'static str> {
    let path = Path::new(text(value)?);
    match path.strip_prefix("~") {
        _ if path.as_os_str().is_empty() => Err("the path is empty"),
        Ok(rest) => Ok(std::env::home_dir().ok_or("there is no home directory for ~")?.join(rest)),
        Err(_) => Ok(dir.join(path)),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    fn mistake(text: &str) -> String {
        parse(text, Path::new("/etc")).err().unwrap()
    }

    #[test]
    fn every_flag_has_a_key() {
        let command = DaemonFlags::command();
        let flags = command.get_arguments().filter_map(|flag| flag.get_long());
        assert_eq!(flags.filter(|flag| *flag != "config").collect::<Vec<_>>(), KEYS);
    }

    #[test]
    fn the_examples_load() {
        let examples = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/node-config"));
        let load = |file: std::io::Result<std::fs::DirEntry>| {
            read(&file.unwrap().path()).unwrap().with_defaults().unwrap()
        };
        let configs: Vec<_> = examples.unwrap().map(load).collect();

        assert_eq!(configs.len(), 3);
        assert!(
            configs.iter().flat_map(|config| &config.roots).any(|root| root.shared_as.is_some())
        );
    }

    #[test]
    fn files_from_windows_read_the_same() {
        let windows = "\u{feff}name = \"é\"\r\nroot = [\"data\", \"/srv\"]\r\n";
        let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [windows.into(), wide] {
            let flags = parse(&decode(bytes).unwrap(), Path::new("/etc")).unwrap();
            assert_eq!(flags.name.as_deref(), Some("é"));
            assert_eq!(flags.root, ["/etc/data", "/srv"].map(|path| RootConfig::at(path.into())));
        }
    }

    #[test]
    fn a_misspelt_key_is_shown_with_its_line_and_the_nearest() {
        assert_eq!(
            mistake("name = 'a'\n\nwieght = 2\n"),
            "line 3: there is no key \"wieght\"; did you mean weight?"
        );
        assert_eq!(
            mistake("[[root]]\npath = '/a'\n[[root]]\npaht = '/b'\n"),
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
            let mistake = mistake(&format!("weight = 1\n{line}\n"));
            assert!(mistake.starts_with("line 2: ") && mistake.contains(expected), "{mistake}");
        }
        assert!(decode(b"\nname\xa0= 'a'".into()).unwrap_err().contains("a no-break space"));
    }

    #[test]
    fn such_a_character_is_not_blamed_where_it_is_allowed() {
        assert!(parse("# a\u{a0}“note”\nroot = 'a\u{a0}b'\n", Path::new("/etc")).is_ok());
        assert!(!mistake("name = = 'a\u{a0}b' # \u{a0}\n").contains("U+"));
    }

    #[test]
    fn a_broken_line_is_not_quoted() {
        let mistake = mistake("\njoin = \"hunter2\n");
        assert!(mistake.starts_with("line 2: ") && !mistake.contains("hunter2"), "{mistake}");
    }
}
