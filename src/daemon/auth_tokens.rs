//! Tokens for the HTTP API. One names a user and an end, under a keyed hash that only this node can make.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, Serialize};

use super::node_handle::server_url;
use super::{LocalUser, Node};
use crate::base::envelope::{self, Stored};
use crate::base::migration::FirstVersion;

const LONGEST: Duration = Duration::from_secs(30 * 86_400);
const PREFIX: &str = "glance-web1-";

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct TokenSecrets {
    web: [u8; 32],
    metrics: [u8; 32],
}

impl FirstVersion for TokenSecrets {}

impl Stored for TokenSecrets {
    const FILE: &str = "web.key";
    const MAGIC: [u8; 8] = *b"GLNC-WEB";
    const REMEDY: &str = "delete it, and make new tokens with `glance web`";
}

impl TokenSecrets {
    pub fn issue_web_token(&self, user: &LocalUser, until: SystemTime) -> String {
        let claim = postcard::to_stdvec(&(user, until)).unwrap_or_default();
        let seal = blake3::keyed_hash(&self.web, &claim);
        format!("{PREFIX}{}", BASE64URL_NOPAD.encode(&[seal.as_bytes(), &claim[..]].concat()))
    }

    /// Here and below, hashes are compared, which takes constant time.
    pub fn verify_web_token(&self, token: &str, now: SystemTime) -> Option<LocalUser> {
        let bytes = BASE64URL_NOPAD.decode(token.strip_prefix(PREFIX)?.as_bytes()).ok()?;
        let (seal, claim) = bytes.split_first_chunk::<32>()?;
        envelope::accept_if_valid(blake3::keyed_hash(&self.web, claim) == *seal).then_some(())?;
        let (user, until): (LocalUser, SystemTime) = postcard::from_bytes(claim).ok()?;
        (now < until).then_some(user)
    }

    fn metrics_token(&self) -> String {
        format!("glance-metrics1-{}", BASE64URL_NOPAD.encode(&self.metrics))
    }

    pub fn is_metrics_token(&self, token: &str) -> bool {
        blake3::hash(token.as_bytes()) == blake3::hash(self.metrics_token().as_bytes())
    }
}

impl Node {
    /// A link to the page or, if it is to have no end, the token for the metrics.
    pub(super) fn pass(
        &self,
        user: LocalUser,
        valid: Option<Duration>,
        revoke: bool,
    ) -> Result<String> {
        let address = self.config.http.as_ref();
        let address = address
            .context("this node serves no web page; start glanced with --http 127.0.0.1:7465")?;
        ensure!(
            valid <= Some(LONGEST),
            "a link may be valid for at most 30 days; give a shorter --valid"
        );
        let mut held = self.passes.lock();
        let mut secrets =
            held.unwrap_or_else(|| TokenSecrets { web: rand::random(), metrics: rand::random() });
        if revoke {
            *if valid.is_some() { &mut secrets.web } else { &mut secrets.metrics } = rand::random();
        }
        if revoke || held.is_none() {
            tokio::task::block_in_place(|| envelope::save(&self.config.state_dir, &secrets))?;
            *held = Some(secrets);
        }
        // After a `#` it stays in the browser, and out of every log on the way.
        let link = |valid| {
            format!(
                "{}/#token={}",
                server_url(address),
                secrets.issue_web_token(&user, SystemTime::now() + valid)
            )
        };
        Ok(valid.map_or_else(|| secrets.metrics_token(), link))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_good_only_unchanged_until_its_end_and_where_it_was_made() {
        let (secrets, now) = (TokenSecrets { web: [1; 32], metrics: [2; 32] }, SystemTime::now());
        let user = LocalUser { uid: 1000, groups: vec![4, 1000] };
        let token = secrets.issue_web_token(&user, now + LONGEST);

        assert_eq!(secrets.verify_web_token(&token, now), Some(user));
        assert_eq!(secrets.verify_web_token(&token, now + LONGEST), None);
        assert_eq!(TokenSecrets { web: [3; 32], ..secrets }.verify_web_token(&token, now), None);
        for at in 0..token.len() {
            let other = if token[at..].starts_with('A') { 'B' } else { 'A' };
            assert_eq!(
                secrets
                    .verify_web_token(&format!("{}{other}{}", &token[..at], &token[at + 1..]), now),
                None
            );
            assert_eq!(secrets.verify_web_token(&token[..at], now), None);
        }
    }
}
