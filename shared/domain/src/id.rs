//! Ids: a prefix and 32 hex digits. Each API prints its own prefix and accepts the others'.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest as _, Sha256};
use utoipa::ToSchema;

use crate::limits::Invalid;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $noun:literal, $prefix:literal $(| $other:literal)*) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, ToSchema)]
        #[schema(value_type = String)]
        pub struct $name(u128);

        impl $name {
            /// A new UUIDv7, so ids sort by age.
            pub fn generate() -> Self {
                Self(uuid::Uuid::now_v7().as_u128())
            }

            /// The same id whenever `parts` are the same.
            pub fn derive(parts: &[&str]) -> Self {
                Self(hash(parts))
            }

            pub fn from_hex(digits: &str) -> Option<Self> {
                parse_hex(digits).map(Self)
            }

            pub fn hex(self) -> String {
                format!("{:032x}", self.0)
            }

            pub fn bytes(self) -> [u8; 16] {
                self.0.to_be_bytes()
            }

            pub fn with_prefix(self, prefix: &str) -> String {
                format!("{prefix}_{:032x}", self.0)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}_{:032x}", $prefix, self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                text.split_once('_')
                    .filter(|(prefix, _)| [$prefix $(, $other)*].contains(prefix))
                    .and_then(|(_, digits)| Self::from_hex(digits))
                    .ok_or_else(|| {
                        Invalid::new(concat!("expected ", $noun, " id: ", $prefix, "_ and 32 hex digits"))
                    })
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                if to.is_human_readable() { to.collect_str(self) } else { to.serialize_u128(self.0) }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                if from.is_human_readable() {
                    String::deserialize(from)?.parse().map_err(de::Error::custom)
                } else {
                    u128::deserialize(from).map(Self)
                }
            }
        }
    };
}

id!(WorkspaceId, "a workspace", "ws" | "org");
id!(AgentId, "an agent", "agt" | "agent");
id!(WorkerId, "a worker", "wkr");
id!(SessionId, "a session", "ses" | "sess" | "session");
id!(RunId, "a run", "run" | "trn" | "turn");
id!(ClaimId, "a claim", "clm");
id!(EventId, "an event", "evt" | "event");
id!(TaskId, "a task", "task");
id!(KeyId, "a key", "key");
id!(EnvironmentId, "an environment", "env");
id!(WebhookId, "a webhook", "whk" | "dst");
id!(CredentialId, "a credential", "cred");
id!(ScheduleId, "a schedule", "sch");
id!(HarnessId, "a harness", "harness" | "blueprint");
id!(ModelId, "a model", "model");
id!(IdentityId, "an identity", "identity");
id!(ObjectId, "an upload", "upl");
id!(AuditId, "an audit entry", "aud");
id!(DeliveryId, "a delivery", "dlv");
id!(
    /// A fixed-size stand-in for text of any length, such as a user id.
    Digest, "a digest", "sha"
);

/// Event and run ids are the session's id with a number folded into its random low bits, so
/// either can be turned back into a position without a lookup.
impl SessionId {
    pub fn event(self, seq: u32) -> EventId {
        EventId(self.0 ^ u128::from(seq))
    }

    pub fn seq_of(self, event: EventId) -> Option<u32> {
        u32::try_from(self.0 ^ event.0).ok()
    }

    pub fn run(self, number: u32) -> RunId {
        RunId(self.0 ^ u128::from(!number))
    }

    pub fn number_of(self, run: RunId) -> Option<u32> {
        u32::try_from(self.0 ^ run.0).ok().map(|folded| !folded)
    }
}

impl KeyId {
    pub fn digest(self) -> Digest {
        Digest::derive(&["key", &self.hex()])
    }
}

/// The `sub` of a user's token. A machine client of the issuer counts as a user.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
pub struct UserId(String);

impl UserId {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn digest(&self) -> Digest {
        Digest::derive(&["user", &self.0])
    }
}

impl TryFrom<String> for UserId {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        if text.is_empty() || text.len() > 255 || text.contains(char::is_control) {
            return Err(Invalid::new("a user id is 1 to 255 bytes with no control characters"));
        }
        Ok(Self(text))
    }
}

impl FromStr for UserId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for UserId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

fn parse_hex(digits: &str) -> Option<u128> {
    let plain =
        digits.len() == 32 && digits.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
    plain.then(|| u128::from_str_radix(digits, 16).ok()).flatten()
}

fn hash(parts: &[&str]) -> u128 {
    let mut sha = Sha256::new();
    for part in parts {
        // The length keeps ("ab", "c") apart from ("a", "bc").
        sha.update((part.len() as u64).to_be_bytes());
        sha.update(part);
    }
    sha.finalize().iter().take(16).fold(0, |id, byte| id << 8 | u128::from(*byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_read_under_any_api_s_prefix_and_no_other() {
        let id = SessionId::generate();
        for prefix in ["ses", "sess", "session"] {
            assert_eq!(id.with_prefix(prefix).parse(), Ok(id));
        }
        for bad in [id.with_prefix("agt"), id.hex(), format!("ses_+{}", &id.hex()[1..])] {
            assert!(bad.parse::<SessionId>().is_err(), "{bad}");
        }
    }

    #[test]
    fn event_and_run_ids_give_their_position_back_to_their_own_session_only() {
        let (id, other) = (SessionId::generate(), SessionId::generate());
        assert_eq!(id.seq_of(id.event(7)), Some(7));
        assert_eq!(id.number_of(id.run(7)), Some(7));
        assert_eq!(other.seq_of(id.event(7)), None);
    }
}
