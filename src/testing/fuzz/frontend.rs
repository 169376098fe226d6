//! The fuzz target for HTTP query URLs, S3 request bodies and the config file.

use std::sync::LazyLock;

use super::sample_queries::{merge_and_finalize, run_on_sample_entries};
use super::stored::temporary_dir;
use crate::daemon::config;
use crate::frontend::http::{QueryEndpoint, query_endpoints};
use crate::frontend::s3::{AllowedXmlElements, ChunkSplitter};

static HTTP_QUERY_ROUTES: LazyLock<Vec<QueryEndpoint>> =
    LazyLock::new(|| query_endpoints().collect());

pub fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "/du?path=/a&by=owner&node=a*&tz=UTC",
        "/top?path=/a\\xff&error=5%&timeout=2s",
        "/find?pattern=a/*&where=size > 1&first",
        "/similar?like=name=a.pdf,size=2MiB,mtime=2026-03-01,owner=root",
        "/growth?since=7d",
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
