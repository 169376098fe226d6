//! The fuzz targets for text that people type or paste: patterns, units, SQL, tokens and NFS exports.

use std::ffi::OsString;
use std::hint::black_box;
use std::os::unix::ffi::OsStringExt;
use std::time::{Duration, SystemTime};

use super::sample_queries::{NOW, QUERIES, merge_and_finalize, run_on_sample_entries};
use crate::base::times;
use crate::base::{path, units};
use crate::cluster::membership::{
    ClusterId, InviteSecret, InviteToken, NodeSecretKey, Weight, redact_invite_tokens,
};
use crate::daemon::{LocalUser, TokenSecrets, config};
use crate::engine::summary::{
    CountChange, CountingSummary, NodePruningFilter, Summary, for_each_entry_key,
};
use crate::engine::xml;
use crate::query::{CaseSensitivity, LikePattern, ParsedFileName, Pattern, sql};
use crate::store::DiskSpec;
use crate::{query, rpc};

fn to_seeds(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().into()).collect()
}

pub fn pattern_seeds() -> Vec<Vec<u8>> {
    to_seeds(&[
        "linux/**/K*g\0/usr/linux/net/Kconfig",
        "/usr/[a-c!]?/\\*.h\0/usr/ab/*.h",
        "café\0/Copy of CAFE\u{301} (1).pdf",
        "a%b_\0/a/bc",
        "*.{a,b}|c\0/x.{a,b}|c",
        "(?i)^[^][:upper:]a-]+\\.(c|\\x68){1,2}\\y\0/x.c",
        "straße\0/STRASSE",
        "a\0<\0?\0x\0m\0l\0?\0>\0<\0a\0/\0>\0",
        "a/b\0<?xml version='1.0' encoding='latin1'?><a x='1'><![CDATA[>]]><n:b/></a>",
    ])
}

/// Takes a pattern, a NUL, and then bytes that are tried both as an XML document and as a path.
///
/// If the pattern matches the path, this asserts that neither directory pruning nor a summary would have ruled the path out.
pub fn fuzz_patterns(input: &[u8]) -> bool {
    let (source, subject) = input.split_at(memchr::memchr(0, input).unwrap_or(input.len()));
    let subject = subject.get(1..).unwrap_or_default();
    if let Ok(document) = xml::decode_document(subject) {
        // A malformed document may be rejected, but must not cause a panic.
        let _ = xml::for_each_element_path(&document, |_| ());
    }

    let mut absolute = b"/".to_vec();
    absolute.extend(subject.iter().filter(|&&byte| byte != 0));
    let file_path = path::normalize(&absolute);
    let name = &file_path[path::file_name_offset(&file_path)..];
    ParsedFileName::parse(name);
    query::hints::for_find_pattern(source, false);
    // The name may be rejected as an exclusion, but must not cause a panic.
    drop(config::compile_exclusions(&[OsString::from_vec(name.to_vec()).into()], &[]));
    for case in [CaseSensitivity::Sensitive, CaseSensitivity::Insensitive] {
        if let Ok(like) = LikePattern::new(source, Some('\\'), case) {
            black_box(like.matches(&file_path));
            black_box(like.matches_all_with_prefix(&file_path));
        }
    }
    if let Ok(regex) = sql::postgres_regex::compile(&String::from_utf8_lossy(source), "") {
        black_box(regex.matches(&file_path));
    }
    for pattern in
        [Pattern::for_exclude(source), Pattern::for_xml_elements(source)].iter().flatten()
    {
        black_box(pattern.matches(&file_path, name));
    }

    let Ok(pattern) = Pattern::for_find(source) else { return false };
    if pattern.matches(&file_path, name) {
        assert!(file_path == b"/" || pattern.may_match_below(path::ancestor(&file_path, 1)));
        let filter = NodePruningFilter::for_plan(&query::shorthand::find_plan(pattern, None));
        assert!(filter.is_none_or(|filter| filter.rules_out(&summary_of(&file_path)).is_none()));
    }
    true
}

/// Returns the summary of a tree that contains only `file_path` and its ancestors.
pub fn summary_of(file_path: &[u8]) -> Summary {
    let mut counters = CountingSummary::default();
    for levels in 0..path::components(file_path).count() as u32 {
        for_each_entry_key(path::ancestor(file_path, levels), query::EntryKind::File, &mut |key| {
            counters.update_count(key, CountChange::Add)
        });
    }
    counters.commit().0
}

pub fn unit_seeds() -> Vec<Vec<u8>> {
    to_seeds(&[
        "1.5 GiB",
        "12 hours",
        "3 months",
        "2026-03-01 12:00",
        "yesterday 9:30",
        "2 days ago",
        "9999-12-31",
        "95%",
        "0.25",
        "[::1]:80",
        "/a,capacity=2TB",
    ])
}

/// Tries the input as each kind of value that a flag can take, and returns whether any accepted it.
pub fn fuzz_units(input: &[u8]) -> bool {
    let text = &String::from_utf8_lossy(input);
    [
        units::parse_size(text).map(|size| units::format_size(size as f64)).is_ok(),
        units::parse_time_span_nanos(text, &NOW).is_ok(),
        units::parse_positive_duration(text).is_ok(),
        times::parse_time(text, &NOW).is_ok(),
        units::parse_fraction(text).is_ok(),
        text.parse::<Weight>().map(|weight| weight.to_string()).is_ok(),
        text.parse::<rpc::NodeAddress>().map(|address| address.to_string()).is_ok(),
        text.parse::<DiskSpec>().is_ok(),
    ]
    .contains(&true)
}

pub fn nfs_export_seeds() -> Vec<Vec<u8>> {
    to_seeds(&["/srv *(ro,fsid=0)\n\"/srv/my home\" a(rw) \\\n b(ro) # c\n/x\\040y *\n", "/a b"])
}

/// Parses the input as the text of `/etc/exports`.
pub fn fuzz_nfs_exports(input: &[u8]) -> bool {
    !crate::engine::walk::parse_exports(input).is_empty()
}

pub fn sql_seeds() -> Vec<Vec<u8>> {
    to_seeds(&QUERIES)
}

/// Compiles the input as SQL, and then either runs the plan or formats the error.
pub fn fuzz_sql(input: &[u8]) -> bool {
    match sql::compile(&String::from_utf8_lossy(input), &NOW) {
        Ok(plan) => {
            merge_and_finalize(run_on_sample_entries(&plan), &plan);
            true
        }
        Err(error) => {
            black_box(error.to_string());
            false
        }
    }
}

fn fixed_token_secrets() -> TokenSecrets {
    postcard::from_bytes(&[7; 64]).expect("it is two keys")
}

pub fn token_seeds() -> Vec<Vec<u8>> {
    let issuer = NodeSecretKey([1; 32]).id();
    let addresses = vec!["/ip4/127.0.0.1/tcp/1".into()];
    let invite = InviteToken {
        cluster: ClusterId::new(issuer, 0),
        issuer,
        addresses,
        secret: InviteSecret([2; 16]),
        expires: None,
    };
    let user =
        postcard::from_bytes::<LocalUser>(&[9, 2, 4, 9]).expect("it is a user in two groups");
    to_seeds(&[
        &invite.to_secret_string(),
        &fixed_token_secrets()
            .issue_web_token(&user, SystemTime::UNIX_EPOCH + Duration::from_secs(9)),
    ])
}

/// Tries the input as an invite token, a web token and a metrics token.
pub fn fuzz_tokens(input: &[u8]) -> bool {
    let text = &String::from_utf8_lossy(input);
    black_box(redact_invite_tokens(text));
    black_box(fixed_token_secrets().is_metrics_token(text));
    let is_web_token =
        fixed_token_secrets().verify_web_token(text, SystemTime::UNIX_EPOCH).is_some();
    let Ok(invite) = text.parse::<InviteToken>() else { return is_web_token };
    for address in &invite.addresses {
        black_box(address.parse::<rpc::NodeAddress>().is_ok());
    }
    let reparsed = invite.to_secret_string().parse::<InviteToken>();
    assert!(reparsed.is_ok_and(|reparsed| reparsed.addresses == invite.addresses));
    true
}
