//! Why one attempt failed, and how that is put to the user.

use std::error::Error as StdError;
use std::time::Duration;

use google_cloud_gax::error::{CredentialsError, Error as ClientError};

use crate::store::{Error, ErrorKind};

pub type Attempt<T> = Result<T, Failure>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    List,
    Write,
    Copy,
    Delete,
}

impl Operation {
    fn verb(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::List => "list",
            Self::Write => "write",
            Self::Copy => "copy to",
            Self::Delete => "delete",
        }
    }

    fn grant(self) -> &'static str {
        match self {
            Self::Read | Self::List => "roles/storage.objectViewer on the bucket",
            Self::Write | Self::Delete => "roles/storage.objectUser on the bucket",
            Self::Copy => {
                "roles/storage.objectUser on the bucket and roles/storage.objectViewer on the source's"
            }
        }
    }
}

/// A setting that refuses a call, under a status that usually means something else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Obstacle {
    Policy,
    RequesterPays,
    KmsKey,
    SuppliedKey,
}

impl Obstacle {
    /// The message counts too, since Google's client may drop the reason, and since a policy's
    /// refusal is also sent with the reason of a lost race.
    fn of(status: u16, reason: &str, message: &str) -> Option<Self> {
        let said = format!("{reason} {message}").to_lowercase();
        let says = |words: &[&str]| words.iter().any(|word| said.contains(word));
        Some(match status {
            412 if !["", "conditionNotMet"].contains(&reason) || says(&["constraint"]) => Self::Policy,
            400 if says(&["userproject", "requester pays"]) => Self::RequesterPays,
            400 | 403 if says(&["cloudkms", "cloud kms"]) => Self::KmsKey,
            400 if says(&["customerencryption", "customer-supplied"]) => Self::SuppliedKey,
            _ => return None,
        })
    }

    fn fix(self) -> &'static str {
        match self {
            Self::Policy => {
                "a policy forbids it, so change the bucket to comply, or have the project exempted"
            }
            Self::RequesterPays => "name the project that pays with --billing-project",
            Self::KmsKey => {
                "enable the Cloud KMS key, and grant Cloud Storage's service agent \
                 roles/cloudkms.cryptoKeyEncrypterDecrypter on it"
            }
            Self::SuppliedKey => "bqloader takes no customer-supplied key, so upload the file without one",
        }
    }
}

#[derive(Debug)]
pub struct Failure {
    kind: ErrorKind,
    status: Option<u16>,
    obstacle: Option<Obstacle>,
    reason: String,
    source: Option<Box<dyn StdError + Send + Sync>>,
}

impl Failure {
    pub fn new(kind: ErrorKind, reason: impl Into<String>) -> Self {
        Self { kind, status: None, obstacle: None, reason: reason.into(), source: None }
    }

    /// Another attempt may go well.
    pub fn passing(reason: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, reason)
    }

    pub fn silence(timeout: Duration) -> Self {
        Self::passing(format!("Cloud Storage was silent for {timeout:?}"))
    }

    pub fn set_up(source: impl StdError + Send + Sync + 'static) -> Self {
        Self::passing("the Cloud Storage client could not be set up").caused_by(source)
    }

    /// A reply with an error's status. Only the message of a body in Google's form is quoted: a proxy's
    /// page may be long, and may echo the request's headers.
    pub fn refusal(status: u16, body: &[u8]) -> Self {
        let body: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
        Self::answered(
            status,
            body["error"]["errors"][0]["reason"].as_str(),
            body["error"]["message"].as_str(),
        )
    }

    fn answered(status: u16, reason: Option<&str>, message: Option<&str>) -> Self {
        let obstacle = Obstacle::of(status, reason.unwrap_or_default(), message.unwrap_or_default());
        let kind = match status {
            // These are no fault of an object, and end once a person has changed a setting.
            _ if matches!(obstacle, Some(Obstacle::Policy | Obstacle::RequesterPays)) => ErrorKind::Denied,
            400 if reason == Some("required") => ErrorKind::Denied,
            401 | 403 => ErrorKind::Denied,
            404 => ErrorKind::NotFound,
            412 => ErrorKind::Changed,
            408 | 409 | 429 => ErrorKind::Unavailable,
            400..500 => ErrorKind::Invalid,
            _ => ErrorKind::Unavailable,
        };
        let message = message.map(|message| format!(" ({message})")).unwrap_or_default();
        Self {
            status: Some(status),
            obstacle,
            ..Self::new(kind, format!("Cloud Storage answered {status}{message}"))
        }
    }

    fn credentials(transient: bool) -> Self {
        let kind = if transient { ErrorKind::Unavailable } else { ErrorKind::Denied };
        Self::new(kind, "the Google credentials gave no access token")
    }

    fn caused_by(self, source: impl StdError + Send + Sync + 'static) -> Self {
        Self { source: Some(Box::new(source)), ..self }
    }

    /// For a call on which these statuses do not mean what they usually do.
    pub fn passing_if(self, statuses: &[u16]) -> Self {
        match self.status.filter(|_| self.obstacle.is_none()) {
            Some(status) if statuses.contains(&status) => Self { kind: ErrorKind::Unavailable, ..self },
            _ => self,
        }
    }

    pub fn is_passing(&self) -> bool {
        self.kind == ErrorKind::Unavailable
    }

    pub fn into_error(self, operation: Operation, url: &str) -> Error {
        let fix = match (self.kind, self.status, self.obstacle) {
            (.., Some(obstacle)) => format!("; {}", obstacle.fix()),
            (ErrorKind::Denied, Some(403), _) => format!("; grant {}", operation.grant()),
            (ErrorKind::Denied, ..) => format!("; sign in as an account that has {}", operation.grant()),
            _ => String::new(),
        };
        let message = format!("cannot {} {url}: {}{fix}", operation.verb(), self.reason);
        Error { kind: self.kind, message, source: self.source }
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        // The URL of a resumable upload is as good as a token.
        Self::passing("the exchange with Cloud Storage failed").caused_by(error.without_url())
    }
}

impl From<CredentialsError> for Failure {
    fn from(error: CredentialsError) -> Self {
        Self::credentials(error.is_transient()).caused_by(error)
    }
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        if let Some(status) = error.http_status_code() {
            return match error.http_payload() {
                Some(body) => Self::refusal(status, body),
                None => Self::answered(status, None, error.status().map(|status| status.message.as_str())),
            };
        }
        let failure = if error.is_authentication() {
            Self::credentials(error.is_transient_and_before_rpc())
        } else if error.is_deserialization() || error.is_serialization() {
            Self::passing("the transfer was damaged")
        } else {
            Self::passing("the exchange with Cloud Storage failed")
        };
        failure.caused_by(error)
    }
}
