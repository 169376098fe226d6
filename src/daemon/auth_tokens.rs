//! Issues and verifies the bearer tokens of the HTTP API.
//!
//! A web token holds a user and an expiry time, authenticated by a keyed hash that only this node
//! can compute, so tokens need not be stored. The metrics token is a random secret that never
//! expires.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use data_encoding::BASE64URL_NOPAD;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::callers::LocalUser;
use super::server_url::server_url;
use crate::base::envelope::{self, Stored, StoredFileError};
use crate::base::migration::FirstVersion;
use crate::rpc::NodeAddress;

const MAX_WEB_TOKEN_VALIDITY: Duration = Duration::from_secs(30 * 86_400);
const WEB_TOKEN_PREFIX: &str = "glance-web1-";

#[derive(Debug, thiserror::Error)]
pub enum AuthTokenError {
    #[error("this node serves no web page; start glanced with --http 127.0.0.1:7465")]
    HttpDisabled,
    #[error("a link may be valid for at most 30 days; give a shorter --valid")]
    ValidityTooLong,
    #[error(transparent)]
    CannotSaveSecrets(#[from] StoredFileError),
}

/// The secrets from which tokens are made. Replacing one revokes all the tokens made from it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct TokenSecrets {
    web_token_key: [u8; 32],
    metrics_token_secret: [u8; 32],
}

impl FirstVersion for TokenSecrets {}

impl Stored for TokenSecrets {
    const FILE: &str = "web.key";
    const MAGIC: [u8; 8] = *b"GLNC-WEB";
    const REMEDY: &str = "delete it, and make new tokens with `glance web`";
}

impl TokenSecrets {
    pub fn issue_web_token(&self, user: &LocalUser, expires_at: SystemTime) -> String {
        let claims = postcard::to_stdvec(&(user, expires_at)).unwrap_or_default();
        let mac = blake3::keyed_hash(&self.web_token_key, &claims);
        let payload = [mac.as_bytes(), &claims[..]].concat();
        format!("{WEB_TOKEN_PREFIX}{}", BASE64URL_NOPAD.encode(&payload))
    }

    /// Returns the user for whom a web token was issued, if it is authentic and has not expired.
    pub fn verify_web_token(&self, token: &str, now: SystemTime) -> Option<LocalUser> {
        let encoded = token.strip_prefix(WEB_TOKEN_PREFIX)?;
        let payload = BASE64URL_NOPAD.decode(encoded.as_bytes()).ok()?;
        let (mac, claims) = payload.split_first_chunk::<32>()?;
        // A BLAKE3 hash is compared in constant time, so timing reveals nothing about the key.
        if !envelope::accept_if_valid(blake3::keyed_hash(&self.web_token_key, claims) == *mac) {
            return None;
        }
        let (user, expires_at): (LocalUser, SystemTime) = postcard::from_bytes(claims).ok()?;
        (now < expires_at).then_some(user)
    }

    fn metrics_token(&self) -> String {
        format!("glance-metrics1-{}", BASE64URL_NOPAD.encode(&self.metrics_token_secret))
    }

    pub fn is_metrics_token(&self, token: &str) -> bool {
        // Hashes are compared instead of the strings, because that takes constant time.
        blake3::hash(token.as_bytes()) == blake3::hash(self.metrics_token().as_bytes())
    }
}

/// This node's token secrets, which are created and saved when the first token is requested.
pub struct AuthTokens {
    state_dir: PathBuf,
    http_address: Option<NodeAddress>,
    secrets: Mutex<Option<TokenSecrets>>,
}

impl AuthTokens {
    pub fn load(
        state_dir: PathBuf,
        http_address: Option<NodeAddress>,
    ) -> Result<Self, StoredFileError> {
        let secrets = Mutex::new(envelope::load(&state_dir)?);
        Ok(Self { state_dir, http_address, secrets })
    }

    /// Returns a link to the web page that carries a token for `user`. If `revoke_existing` is
    /// true, all earlier links stop working.
    pub fn create_web_link(
        &self,
        user: &LocalUser,
        validity: Duration,
        revoke_existing: bool,
    ) -> Result<String, AuthTokenError> {
        let address = self.http_address.as_ref().ok_or(AuthTokenError::HttpDisabled)?;
        if validity > MAX_WEB_TOKEN_VALIDITY {
            return Err(AuthTokenError::ValidityTooLong);
        }
        let secrets =
            self.get_or_rotate_secrets(revoke_existing, |secrets| &mut secrets.web_token_key)?;
        let token = secrets.issue_web_token(user, SystemTime::now() + validity);
        // Browsers do not send the part of a URL after `#`, so the token stays out of access logs.
        Ok(format!("{}/#token={token}", server_url(address)))
    }

    /// Returns the token for `/metrics`. If `revoke_existing` is true, it replaces the earlier one.
    pub fn metrics_token(&self, revoke_existing: bool) -> Result<String, AuthTokenError> {
        if self.http_address.is_none() {
            return Err(AuthTokenError::HttpDisabled);
        }
        Ok(self
            .get_or_rotate_secrets(revoke_existing, |secrets| &mut secrets.metrics_token_secret)?
            .metrics_token())
    }

    pub fn verify_web_token(&self, token: &str) -> Option<LocalUser> {
        self.secrets.lock().as_ref()?.verify_web_token(token, SystemTime::now())
    }

    pub fn is_metrics_token(&self, token: &str) -> bool {
        self.secrets.lock().is_some_and(|secrets| secrets.is_metrics_token(token))
    }

    /// Returns the secrets, creating them if there are none. If `rotate` is true, the one that
    /// `select` picks is replaced. New secrets are on disk before any token is made from them.
    fn get_or_rotate_secrets(
        &self,
        rotate: bool,
        select: fn(&mut TokenSecrets) -> &mut [u8; 32],
    ) -> Result<TokenSecrets, StoredFileError> {
        let mut current = self.secrets.lock();
        let mut secrets = current.unwrap_or_else(|| TokenSecrets {
            web_token_key: rand::random(),
            metrics_token_secret: rand::random(),
        });
        if rotate {
            *select(&mut secrets) = rand::random();
        }
        if rotate || current.is_none() {
            tokio::task::block_in_place(|| envelope::save(&self.state_dir, &secrets))?;
            *current = Some(secrets);
        }
        Ok(secrets)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_web_token_is_valid_only_unaltered_before_its_expiry_and_on_the_issuing_node() {
        let secrets = TokenSecrets { web_token_key: [1; 32], metrics_token_secret: [2; 32] };
        let other_node = TokenSecrets { web_token_key: [3; 32], ..secrets };
        let now = SystemTime::now();
        let expires_at = now + MAX_WEB_TOKEN_VALIDITY;
        let user = LocalUser { uid: 1000, groups: vec![4, 1000] };
        let token = secrets.issue_web_token(&user, expires_at);

        assert_eq!(secrets.verify_web_token(&token, now), Some(user));
        assert_eq!(secrets.verify_web_token(&token, expires_at), None);
        assert_eq!(other_node.verify_web_token(&token, now), None);
        for index in 0..token.len() {
            let replacement = if token[index..].starts_with('A') { 'B' } else { 'A' };
            let altered = format!("{}{replacement}{}", &token[..index], &token[index + 1..]);
            assert_eq!(secrets.verify_web_token(&altered, now), None);
            assert_eq!(secrets.verify_web_token(&token[..index], now), None);
        }
    }
}
