//! The fuzz target for HTTP query URLs, S3 request bodies and the config file, and the one for
//! files of patterns.

use std::sync::LazyLock;

use super::sample_queries::{merge_and_finalize, run_on_sample_entries};
use super::stored::temporary_dir;
use super::text::summary_of;
use crate::base::path;
use crate::daemon::config;
use crate::engine::summary::NodePruningFilter;
use crate::frontend::http::{QueryEndpoint, query_endpoints};
use crate::frontend::parse_pattern_lines;
use crate::frontend::s3::{AllowedXmlElements, ChunkSplitter};
use crate::query::{CaseRule, Pattern, PatternList, PatternSyntax, shorthand};

static HTTP_QUERY_ROUTES: LazyLock<Vec<QueryEndpoint>> =
    LazyLock::new(|| query_endpoints().collect());

pub fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "/du?path=/a&by=owner&node=a*&tz=UTC",
        "/top?path=/a\\xff&error=5%&timeout=2s",
        "/find?pattern=a/*&where=size > 1&first",
        "/similar?like=name=a.pdf,size=2MiB,mtime=2026-03-01,owner=root",
        "/growth?since=7d&by=owner,ext",
        "/du?by=ext,node,label:rack&where=size > 1&threshold=-1k&sort=name&limit=2&inodes",
        "/find?type=f&extension=.tar.gz&size=+1k&owner=!a:0&changed-before=1y&list-details",
        "/find?patterns=^a.*\\.c$\nb|c&regex&case-sensitive",
        "C5\r\nabcde\r\n3;s=1\r\nabc\r\n0\r\nsum:1\r\n\r\n",
        "X<Delete><Quiet>true</Quiet><Object><Key>a&#13;&amp;</Key><Size/></Object></Delete>",
        "Tname = 'a'\nweight = 2\ndisk = ['d,capacity=1GB']\n[[root]]\npath = '~/a'\nshared-as = 'b:/c'\n",
    ];
    seeds.map(Vec::from).into()
}

/// Parses the input according to its first byte: `/` for a URL, `C` for an `aws-chunked` body, `X` for S3's XML, and `T` for a TOML config file.
pub fn fuzz_http_s3_and_config(input: &[u8]) -> bool {
    match input.split_first() {
        Some((b'/', url)) => run_http_query(&String::from_utf8_lossy(url)).is_some(),
        Some((b'C', body)) => {
            let mut splitter = ChunkSplitter::new();
            body.chunks(7).all(|piece| splitter.rechunk_next_bytes(piece.to_vec().into()).is_ok())
        }
        Some((b'X', document)) => {
            AllowedXmlElements::DELETE_OBJECTS.reject_unsupported_content(document).is_ok()
        }
        Some((b'T', text)) => {
            let dir = temporary_dir();
            std::fs::write(dir.path().join("config"), text).expect("there is room");
            config::read_file(&dir.path().join("config")).is_ok()
        }
        _ => false,
    }
}

fn run_http_query(url: &str) -> Option<()> {
    let (name, query) = url.split_once('?')?;
    let pairs = query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let route = HTTP_QUERY_ROUTES.iter().find(|route| route.name == name)?;
    let request = route
        .parse_query_parameters(pairs.map(|(name, value)| (name.into(), value.into())).collect())
        .ok()?;
    let plan = request.command.to_plan(&request.request_time).ok()?;
    merge_and_finalize(run_on_sample_entries(&plan), &plan);
    Some(())
}

pub fn pattern_file_seeds() -> Vec<Vec<u8>> {
    let seeds: [&[u8]; 5] = [
        b"g/src/a.c\0\xef\xbb\xbf*.c\r\n\r\nsrc/[a-c].?\r\nbuild/",
        b"G/caf\xc3\xa9\0caf\xe9\rStra\xdfe\r",
        b"g/a\0\xff\xfea\0\n\0b\0",
        b"r/core.12\0^core\\.\\d+$\n(a|b)c{2}|x",
        b"R/README\0^read(me)?$\n",
    ];
    seeds.map(Vec::from).into()
}

/// Takes `g` for globs or `r` for regular expressions, as a capital if case is to be ignored. Then
/// come a path, a NUL, and the content of a file for `find --file`.
///
/// If the patterns match the path, this asserts that a summary would not have ruled the path out.
pub fn fuzz_pattern_file(input: &[u8]) -> bool {
    let Some((&mode, rest)) = input.split_first() else { return false };
    let Some(end_of_path) = memchr::memchr(0, rest) else { return false };
    let is_regex = mode.eq_ignore_ascii_case(&b'r');
    let syntax = if is_regex { PatternSyntax::Regex } else { PatternSyntax::Glob };
    let case_rule = if mode.is_ascii_uppercase() { CaseRule::Insensitive } else { CaseRule::Smart };
    let Ok(texts) = parse_pattern_lines(&rest[end_of_path + 1..], syntax) else { return false };
    let Ok(pattern) = Pattern::for_list(PatternList { texts, syntax, case_rule }) else {
        return false;
    };

    let file_path = path::normalize(&[b"/", &rest[..end_of_path]].concat());
    let name = &file_path[path::file_name_offset(&file_path)..];
    if file_path != b"/" && pattern.matches(&file_path, name) {
        let filter = NodePruningFilter::for_plan(&shorthand::find_plan(pattern, None));
        assert!(filter.is_none_or(|filter| filter.rules_out(&summary_of(&file_path)).is_none()));
    }
    true
}
