//! What people type or paste.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use jiff::ZonedDateTime;

use crate::base::{path, units};
use crate::cluster::membership::{
    ClusterId, InviteSecret, InviteToken, NodeIdentity, Weight, redact_invite_tokens,
};
use crate::daemon::{LocalUser, TokenSecrets, config};
use crate::engine::summary::{
    CountChange, CountingSummary, PlanFilter, Summary, for_each_entry_key,
};
use crate::engine::xml;
use crate::query::{
    Answer, CaseSensitivity, Collector, Entry, EntrySelector, HardLinkCharging, InodeAttributes,
    LikePattern, ParsedFileName, Partial, Pattern, Plan, sql,
};
use crate::store::DiskSpec;
use crate::{query, rpc};

pub static NOW: LazyLock<ZonedDateTime> =
    LazyLock::new(|| "2026-03-29T01:30:00+01:00[+01:00]".parse().expect("it is a time"));

pub const QUERIES: [&str; 6] = [
    "SELECT path, size FROM files WHERE size > '10 KiB' AND name ILIKE 'a!%_' ESCAPE '!'",
    "SELECT COUNT(*), SUM(size / links), AVG(size) FROM files WHERE ext IN ('txt', 'doc') AND owner <> 'root'",
    "SELECT upper(ext), MAX(mtime), round(SUM(size) * 1.5) AS n FROM entries GROUP BY ext HAVING COUNT(*) > 1 ORDER BY n DESC LIMIT 5 OFFSET 1",
    "SELECT path FROM dirs WHERE mtime BETWEEN now() - interval '24 hours' AND '2026-03-01' ORDER BY ctime DESC LIMIT 10",
    "SELECT COUNT(*) FROM dirs d WHERE EXISTS (SELECT 1 FROM files f WHERE f.dir = d.path AND f.mode & 7 = 0)",
    "SELECT CASE WHEN length(dir) % 2 < 1 THEN coalesce(-depth, 1) ELSE abs(inode - uid) END FROM files WHERE NOT path LIKE '/a/%' ORDER BY 1",
];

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
        "straße\0/STRASSE",
        "a\0<\0?\0x\0m\0l\0?\0>\0<\0a\0/\0>\0",
        "a/b\0<?xml version='1.0' encoding='latin1'?><a x='1'><![CDATA[>]]><n:b/></a>",
    ])
}

/// A pattern, a NUL, and a path or a document. What matches must not be pruned, on the way or by a summary.
pub fn patterns(input: &[u8]) -> bool {
    let (source, subject) = input.split_at(memchr::memchr(0, input).unwrap_or(input.len()));
    let subject = subject.get(1..).unwrap_or_default();
    let _refused_if_bad =
        xml::decode_document(subject).map(|text| xml::for_each_element_path(&text, |_| ()));
    let subject = Vec::from_iter(subject.iter().copied().filter(|&byte| byte != 0));
    let at = path::normalize(&[b"/", &subject[..]].concat());
    let name = &at[path::name_offset(&at)..];
    ParsedFileName::parse(name);
    query::hints::for_pattern(source, false);
    // The name may be refused as an exclusion, but must not cause a panic.
    drop(config::compile_exclusions(&[OsString::from_vec(name.to_vec()).into()], &[]));
    for case in [CaseSensitivity::Sensitive, CaseSensitivity::Insensitive] {
        let _ = LikePattern::new(source, Some('\\'), case)
            .map(|it| (it.matches(&at), it.matches_all_with_prefix(&at)));
    }
    let _ = [Pattern::glob(source), Pattern::for_xml_elements(source)]
        .map(|it| it.map(|it| it.matches(&at, name)));
    let Ok(pattern) = Pattern::for_find(source) else { return false };
    if pattern.matches(&at, name) {
        assert!(at == b"/" || pattern.may_match_below(path::ancestor(&at, 1)));
        let sieve = PlanFilter::for_plan(&query::shorthand::find(pattern, None));
        assert!(sieve.is_none_or(|sieve| sieve.rules_out(&summary_of(&at)).is_none()));
    }
    true
}

pub fn summary_of(at: &[u8]) -> Summary {
    let mut counters = CountingSummary::default();
    for levels in 0..path::components(at).count() as u32 {
        for_each_entry_key(path::ancestor(at, levels), query::EntryKind::File, &mut |key| {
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

pub fn units(input: &[u8]) -> bool {
    let text = &String::from_utf8_lossy(input);
    [
        units::parse_size(text).map(|size| units::format_size(size as f64)).is_ok(),
        units::parse_span(text, &NOW).is_ok(),
        units::parse_duration(text).is_ok(),
        units::parse_time(text, &NOW).is_ok(),
        units::parse_fraction(text).is_ok(),
        text.parse::<Weight>().map(|it| it.to_string()).is_ok(),
        text.parse::<rpc::Address>().map(|it| it.to_string()).is_ok(),
        text.parse::<DiskSpec>().is_ok(),
    ]
    .contains(&true)
}

pub fn export_seeds() -> Vec<Vec<u8>> {
    to_seeds(&["/srv *(ro,fsid=0)\n\"/srv/my home\" a(rw) \\\n b(ro) # c\n/x\\040y *\n", "/a b"])
}

/// The text of `/etc/exports`.
pub fn exports(input: &[u8]) -> bool {
    !crate::engine::walk::parse_exports(input).is_empty()
}

pub fn sql_seeds() -> Vec<Vec<u8>> {
    to_seeds(&QUERIES)
}

pub fn sql(input: &[u8]) -> bool {
    let plan = sql::compile(&String::from_utf8_lossy(input), &NOW);
    plan.map(|plan| merge_and_finalize(run_on_sample_entries(&plan), &plan))
        .map_err(|error| error.to_string())
        .is_ok()
}

/// Runs a plan over a few files, of which one is extreme.
pub fn run_on_sample_entries(plan: &Plan) -> Partial {
    let plan = Arc::new(plan.clone());
    let (selector, mut collector) =
        (EntrySelector::new(&plan, "alpha"), Collector::new(plan.clone(), None));
    let _ = (PlanFilter::for_plan(&plan), selector.may_select_below(b"/a", 1));
    let extreme = InodeAttributes {
        size: u64::MAX,
        inode: u64::MAX,
        mtime: i128::from(i64::MIN) * 1_000_000_000,
        ..InodeAttributes::default()
    };
    for entry in [
        Entry::file_at(b"/a/b.txt"),
        Entry::file_at(b"/c.txt"),
        Entry { attributes: &extreme, ..Entry::file_at(b"/a/\xff.doc") },
    ] {
        let _ = (selector.may_select(&entry), selector.selects(&entry));
        collector.add(&entry);
    }
    collector.take_partial(HardLinkCharging::Once)
}

pub fn merge_and_finalize(mut partial: Partial, plan: &Plan) {
    if partial.merge(partial.clone(), plan).is_ok() {
        let _ = query::meets_error_target(&partial, plan);
        let _refused_if_too_large = Answer::new(partial, plan);
    }
}

fn fixed_secrets() -> TokenSecrets {
    postcard::from_bytes(&[7; 64]).expect("it is two keys")
}

pub fn token_seeds() -> Vec<Vec<u8>> {
    let issuer = NodeIdentity([1; 32]).id();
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
        &fixed_secrets().issue_web_token(&user, SystemTime::UNIX_EPOCH + Duration::from_secs(9)),
    ])
}

pub fn tokens(input: &[u8]) -> bool {
    let text = &String::from_utf8_lossy(input);
    let _ = (redact_invite_tokens(text), fixed_secrets().is_metrics_token(text));
    let invite = text.parse::<InviteToken>().inspect(|token| {
        token.addresses.iter().for_each(|it| drop(it.parse::<rpc::Address>()));
        assert!(
            token
                .to_secret_string()
                .parse::<InviteToken>()
                .is_ok_and(|again| again.addresses == token.addresses)
        );
    });
    invite.is_ok() | fixed_secrets().verify_web_token(text, SystemTime::UNIX_EPOCH).is_some()
}
