//! Invites: the token that a joiner shows, and the issuer's book of them.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use data_encoding::BASE32_NOPAD;
use serde::{Deserialize, Serialize};

use super::{ClusterId, NodeId};
use crate::base::envelope::{self, Stored};
use crate::base::migration::FirstVersion;

/// Begins every token, and gives its version.
const TOKEN_PREFIX: &str = "glance1-";
const MAX_TOKEN_LENGTH: usize = 8192;
/// How long the book remembers an expired invite, to say that it has expired.
const EXPIRED_INVITE_RETENTION: Duration = Duration::from_secs(7 * 86_400);
const MAX_OPEN_INVITES: usize = 10_000;

/// Neither this nor [`InviteToken`] has `Debug` or `Display`, so that they cannot reach a log.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct InviteSecret(pub [u8; 16]);

#[derive(Clone, Serialize, Deserialize)]
pub struct InviteToken {
    pub cluster: ClusterId,
    pub issuer: NodeId,
    pub addresses: Vec<String>,
    pub secret: InviteSecret,
    /// By the issuer's clock. It tells a joiner how long to keep trying, and admits nobody. It is
    /// encoded after the other fields, where earlier releases neither write nor read anything.
    #[serde(skip)]
    pub expires: Option<SystemTime>,
}

fn checksum(content: &[u8]) -> [u8; 4] {
    let [a, b, c, d, ..] = *blake3::hash(content).as_bytes();
    [a, b, c, d]
}

impl InviteToken {
    pub fn to_secret_string(&self) -> String {
        let mut bytes = postcard::to_stdvec(self).unwrap_or_default();
        if let Some(expires) = self.expires {
            let seconds = expires.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            bytes.extend(seconds.as_secs().to_be_bytes());
        }
        bytes.extend(checksum(&bytes));
        format!("{TOKEN_PREFIX}{}", BASE32_NOPAD.encode(&bytes).to_lowercase())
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
    type Err = &'static str;

    /// Takes a token as mail and terminals leave it: wrapped, indented, quoted or in capitals.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_padding = |c: char| c.is_whitespace() || "\"'`\u{feff}\u{200b}".contains(c);
        let text: String = text
            .chars()
            .filter(|&c| !is_padding(c))
            .take(MAX_TOKEN_LENGTH)
            .collect::<String>()
            .to_uppercase();
        let body = text
            .strip_prefix(&TOKEN_PREFIX.to_uppercase())
            .ok_or("that is not an invite; run `glance invite` on a member to get one")?;
        let decoded = BASE32_NOPAD.decode(body.as_bytes()).ok().and_then(|bytes| {
            let (content, sum) = bytes.split_last_chunk()?;
            InviteToken::decode(content)
                .filter(|_| envelope::accept_if_valid(checksum(content) == *sum))
        });
        decoded.ok_or("the invite is cut short or mistyped; copy all that `glance invite` printed")
    }
}

/// Hides any token that a message quotes, as one about a misplaced argument might.
pub fn redact_invite_tokens(message: &str) -> String {
    let mut pieces = message.split(TOKEN_PREFIX);
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |redacted, piece| {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_alphanumeric());
        // A node or a directory may be called `glance1-a`. A token is far longer.
        if piece.len() - rest.len() < 24 {
            redacted + TOKEN_PREFIX + piece
        } else {
            redacted + "[an invite]" + rest
        }
    })
}

/// The invites that this node has issued. It keeps only hashes of their secrets.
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
    pub fn issue(
        &mut self,
        uses: u32,
        valid: Duration,
        now: SystemTime,
    ) -> Result<InviteSecret, String> {
        self.0.retain(|issued| {
            now.duration_since(issued.expires).unwrap_or_default() < EXPIRED_INVITE_RETENTION
        });
        if self.0.len() >= MAX_OPEN_INVITES {
            self.0.retain(|issued| issued.uses_left > 0 && issued.expires > now);
        }
        if self.0.len() >= MAX_OPEN_INVITES {
            return Err(format!(
                "{MAX_OPEN_INVITES} invites are open already; issue one with many --uses instead"
            ));
        }
        let secret = InviteSecret(rand::random());
        let expires = now.checked_add(valid).ok_or("the invite would be valid for too long")?;
        self.0.push(IssuedInvite {
            secret_hash: blake3::hash(&secret.0).into(),
            expires,
            uses_left: uses,
        });
        Ok(secret)
    }

    /// Spends one use, or says why not.
    pub fn redeem(&mut self, secret: &InviteSecret, now: SystemTime) -> Result<(), &'static str> {
        let hash = blake3::hash(&secret.0);
        match self.0.iter_mut().find(|issued| hash == issued.secret_hash) {
            None => Err(
                "the invite is not known to the node that it names; run `glance invite` for a new one",
            ),
            Some(IssuedInvite { uses_left: 0, .. }) => {
                Err("the invite has been used; run `glance invite` for a new one")
            }
            Some(issued) if issued.expires <= now => {
                Err("the invite has expired; run `glance invite` for a new one")
            }
            Some(issued) => {
                issued.uses_left -= 1;
                Ok(())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example_token() -> String {
        let addresses = vec!["/ip4/127.0.0.1/tcp/1".into()];
        InviteToken {
            cluster: ClusterId([1; 16]),
            issuer: NodeId([2; 32]),
            addresses,
            secret: InviteSecret([3; 16]),
            expires: Some(SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000)),
        }
        .to_secret_string()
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
        type Released = (ClusterId, NodeId, Vec<String>, InviteSecret);
        let bytes = BASE32_NOPAD
            .decode(example_token()[TOKEN_PREFIX.len()..].to_uppercase().as_bytes())
            .unwrap();
        let released: Released = postcard::from_bytes(&bytes[..bytes.len() - 4]).unwrap();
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
        let (mut book, now, hour) =
            (IssuedInvites::default(), SystemTime::UNIX_EPOCH, Duration::from_secs(3600));
        let secret = book.issue(2, hour, now).unwrap();

        assert!(book.redeem(&InviteSecret([0; 16]), now).unwrap_err().contains("not known"));
        assert!(book.redeem(&secret, now + hour).unwrap_err().contains("expired"));
        assert_eq!(
            [book.redeem(&secret, now), book.redeem(&secret, now + hour / 2)],
            [Ok(()), Ok(())]
        );
        assert!(book.redeem(&secret, now).unwrap_err().contains("used"));
    }
}
