//! Invites to the cluster: the token that a joining node presents, and the list of issued invites
//! that the issuing node checks it against.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use data_encoding::BASE32_NOPAD;
use serde::{Deserialize, Serialize};

use super::identity::{ClusterId, NodeId};
use crate::base::envelope::{self, Stored};
use crate::base::migration::FirstVersion;

/// The start of every invite token. The digit is the version of the token's format.
const TOKEN_PREFIX: &str = "glance1-";
const MAX_TOKEN_LENGTH: usize = 8192;
/// The fewest characters after the prefix that are taken for a token when redacting. A node or a
/// directory may be called `glance1-a`, but a real token is far longer.
const MIN_TOKEN_LENGTH_TO_REDACT: usize = 24;
/// How long an expired invite is remembered, so that its bearer can be told that it has expired.
const EXPIRED_INVITE_RETENTION: Duration = Duration::from_secs(7 * 86_400);
const MAX_OPEN_INVITES: usize = 10_000;

/// The random value that proves possession of an invite. Neither this nor [`InviteToken`]
/// implements `Debug` or `Display`, so that they cannot reach a log.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct InviteSecret(pub [u8; 16]);

/// Everything that a new node needs to join: whom to dial, where, and the secret to present.
#[derive(Clone, Serialize, Deserialize)]
pub struct InviteToken {
    pub cluster: ClusterId,
    pub issuer: NodeId,
    pub addresses: Vec<String>,
    pub secret: InviteSecret,
    /// When the invite expires by the issuer's clock. It only tells the joining node how long to
    /// keep trying, since the issuer checks its own copy. It is encoded after the other fields,
    /// where earlier releases neither write nor read anything.
    #[serde(skip)]
    pub expires: Option<SystemTime>,
}

/// Why some text is not an invite token.
#[derive(Debug, thiserror::Error)]
pub enum InviteParseError {
    #[error("that is not an invite; run `glance invite` on a member to get one")]
    WrongPrefix,
    #[error("the invite is cut short or mistyped; copy all that `glance invite` printed")]
    Damaged,
}

/// Why a node will not issue or accept an invite.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum InviteError {
    #[error("{MAX_OPEN_INVITES} invites are open already; issue one with many --uses instead")]
    TooManyOpen,
    #[error("the invite would be valid for too long")]
    ValidTooLong,
    #[error("the invite is not known to the node that it names; run `glance invite` for a new one")]
    Unknown,
    #[error("the invite has been used; run `glance invite` for a new one")]
    UsedUp,
    #[error("the invite has expired; run `glance invite` for a new one")]
    Expired,
}

fn checksum(content: &[u8]) -> [u8; 4] {
    let hash = blake3::hash(content);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

impl InviteToken {
    /// Returns the text that an operator copies to the joining node. It contains the secret.
    pub fn to_secret_string(&self) -> String {
        let mut bytes = postcard::to_stdvec(self).unwrap_or_default();
        if let Some(expires) = self.expires {
            let since_epoch = expires.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            bytes.extend(since_epoch.as_secs().to_be_bytes());
        }
        bytes.extend(checksum(&bytes));
        format!("{TOKEN_PREFIX}{}", BASE32_NOPAD.encode(&bytes).to_lowercase())
    }

    /// Decodes the part of a token that follows the prefix, and verifies its checksum.
    fn from_base32(text: &str) -> Option<Self> {
        let bytes = BASE32_NOPAD.decode(text.as_bytes()).ok()?;
        let (content, stated_checksum) = bytes.split_last_chunk()?;
        if !envelope::accept_if_valid(checksum(content) == *stated_checksum) {
            return None;
        }
        Self::decode(content)
    }

    fn decode(content: &[u8]) -> Option<Self> {
        let (token, rest) = postcard::take_from_bytes(content).ok()?;
        let seconds = rest.first_chunk().copied().map(u64::from_be_bytes);
        let expires = seconds
            .and_then(|seconds| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
        Some(Self { expires, ..token })
    }
}

impl FromStr for InviteToken {
    type Err = InviteParseError;

    /// Parses a token as mail and terminals may leave it: wrapped, indented, quoted or in capitals.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_padding = |character: char| {
            character.is_whitespace() || "\"'`\u{feff}\u{200b}".contains(character)
        };
        let characters = text.chars().filter(|&character| !is_padding(character));
        let text = characters.take(MAX_TOKEN_LENGTH).collect::<String>().to_uppercase();
        let body =
            text.strip_prefix(&TOKEN_PREFIX.to_uppercase()).ok_or(InviteParseError::WrongPrefix)?;
        Self::from_base32(body).ok_or(InviteParseError::Damaged)
    }
}

/// Hides any invite token that a message quotes, as an error about a misplaced argument might.
pub fn redact_invite_tokens(message: &str) -> String {
    let mut pieces = message.split(TOKEN_PREFIX);
    let mut redacted = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let rest = piece.trim_start_matches(|character: char| character.is_ascii_alphanumeric());
        if piece.len() - rest.len() < MIN_TOKEN_LENGTH_TO_REDACT {
            redacted.extend([TOKEN_PREFIX, piece]);
        } else {
            redacted.extend(["[an invite]", rest]);
        }
    }
    redacted
}

/// The invites that this node has issued. Only hashes of their secrets are kept.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct IssuedInvites(Vec<IssuedInvite>);

#[derive(Clone, Serialize, Deserialize)]
struct IssuedInvite {
    secret_hash: [u8; 32],
    expires: SystemTime,
    uses_left: u32,
}

impl FirstVersion for IssuedInvites {}

impl Stored for IssuedInvites {
    const FILE: &str = "invites";
    const MAGIC: [u8; 8] = *b"GLNC-INV";
    const REMEDY: &str = "delete it, which withdraws the invites that this node has issued";
}

impl IssuedInvites {
    /// Adds an invite that admits up to `uses` nodes within `valid_for`, and returns its secret.
    pub fn issue(
        &mut self,
        uses: u32,
        valid_for: Duration,
        now: SystemTime,
    ) -> Result<InviteSecret, InviteError> {
        self.0.retain(|invite| {
            now.duration_since(invite.expires).unwrap_or_default() < EXPIRED_INVITE_RETENTION
        });
        if self.0.len() >= MAX_OPEN_INVITES {
            self.0.retain(|invite| invite.uses_left > 0 && invite.expires > now);
        }
        if self.0.len() >= MAX_OPEN_INVITES {
            return Err(InviteError::TooManyOpen);
        }
        let secret = InviteSecret(rand::random());
        let expires = now.checked_add(valid_for).ok_or(InviteError::ValidTooLong)?;
        let secret_hash = blake3::hash(&secret.0).into();
        self.0.push(IssuedInvite { secret_hash, expires, uses_left: uses });
        Ok(secret)
    }

    /// Spends one use of the invite that has this secret.
    pub fn redeem(&mut self, secret: &InviteSecret, now: SystemTime) -> Result<(), InviteError> {
        let hash = blake3::hash(&secret.0);
        let invite = self.0.iter_mut().find(|invite| hash == invite.secret_hash);
        let invite = invite.ok_or(InviteError::Unknown)?;
        if invite.uses_left == 0 {
            return Err(InviteError::UsedUp);
        }
        if invite.expires <= now {
            return Err(InviteError::Expired);
        }
        invite.uses_left -= 1;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example_token() -> String {
        let token = InviteToken {
            cluster: ClusterId([1; 16]),
            issuer: NodeId([2; 32]),
            addresses: vec!["/ip4/127.0.0.1/tcp/1".into()],
            secret: InviteSecret([3; 16]),
            expires: Some(SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000)),
        };
        token.to_secret_string()
    }

    #[test]
    fn a_token_survives_pasting_but_not_cutting() {
        let token = example_token();
        let pasted = format!("  \"{}\r\n  {} \"\n", &token[..40], token[40..].to_uppercase());
        assert_eq!(pasted.parse::<InviteToken>().unwrap().to_secret_string(), token);
        assert!((0..token.len()).all(|cut| token[..cut].parse::<InviteToken>().is_err()));
    }

    #[test]
    fn tokens_pass_both_ways_between_this_release_and_those_with_no_expiry() {
        type TokenWithoutExpiry = (ClusterId, NodeId, Vec<String>, InviteSecret);
        let base32 = example_token()[TOKEN_PREFIX.len()..].to_uppercase();
        let bytes = BASE32_NOPAD.decode(base32.as_bytes()).unwrap();
        let released: TokenWithoutExpiry = postcard::from_bytes(&bytes[..bytes.len() - 4]).unwrap();
        assert_eq!(released.3.0, [3; 16]);

        let old_token = InviteToken::decode(&postcard::to_stdvec(&released).unwrap()).unwrap();
        assert_eq!((old_token.secret.0, old_token.expires), ([3; 16], None));
        let expires = example_token().parse::<InviteToken>().unwrap().expires.unwrap();
        assert_eq!(
            expires.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs(),
            1_800_000_000
        );
    }

    #[test]
    fn a_quoted_token_is_hidden() {
        assert_eq!(
            redact_invite_tokens(&format!("unexpected '{}' on glance1-a", example_token())),
            "unexpected '[an invite]' on glance1-a"
        );
    }

    #[test]
    fn an_invite_is_good_for_its_uses_until_it_expires() {
        let mut invites = IssuedInvites::default();
        let now = SystemTime::UNIX_EPOCH;
        let hour = Duration::from_secs(3600);
        let secret = invites.issue(2, hour, now).unwrap();

        assert_eq!(invites.redeem(&InviteSecret([0; 16]), now), Err(InviteError::Unknown));
        assert_eq!(invites.redeem(&secret, now + hour), Err(InviteError::Expired));
        assert_eq!(invites.redeem(&secret, now), Ok(()));
        assert_eq!(invites.redeem(&secret, now + hour / 2), Ok(()));
        assert_eq!(invites.redeem(&secret, now), Err(InviteError::UsedUp));
    }
}
