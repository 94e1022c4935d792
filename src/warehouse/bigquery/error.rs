//! What BigQuery's errors mean. Statuses and reasons decide that here, not the text of a message.

use google_cloud_gax::error::Error as CallError;
use google_cloud_gax::error::rpc::{Code, StatusDetails};
use serde_json::Value;

use crate::warehouse::{Error, ErrorKind, FailureKind};

/// What a job needs beyond the right to start.
pub const JOB_ROLES: &str = "roles/bigquery.dataEditor on the dataset, and roles/storage.objectUser and \
     roles/storage.legacyBucketReader on the bucket";

/// What to grant after a refusal, which is the `usual` role unless the `message` is about a column's
/// tag or a table's key. Those have no reason of their own.
pub fn grant(usual: &str, message: &str) -> String {
    let message = message.to_lowercase();
    if ["policy tag", "setcategory", "taxonom"].iter().any(|words| message.contains(words)) {
        "for policy tags, grant this account roles/bigquery.dataOwner on the dataset, and \
         roles/datacatalog.viewer and roles/datacatalog.categoryFineGrainedReader on the taxonomy"
            .into()
    } else if message.contains("cloud kms") {
        "grant BigQuery's encryption account roles/cloudkms.cryptoKeyEncrypterDecrypter on the key".into()
    } else {
        format!("grant this account {usual}")
    }
}

/// What a call is for, and the role that allows it.
pub struct Purpose {
    what: String,
    role: &'static str,
}

impl Purpose {
    pub fn read(what: String) -> Self {
        Self { what, role: "roles/bigquery.dataViewer on the dataset" }
    }

    pub fn edit(what: String) -> Self {
        Self { what, role: "roles/bigquery.dataEditor on the dataset" }
    }

    pub fn create_dataset(what: String) -> Self {
        Self { what, role: "roles/bigquery.user on the project, or create the dataset yourself" }
    }

    pub fn share(what: String) -> Self {
        Self { what, role: "roles/bigquery.dataOwner on the dataset" }
    }

    pub fn run(what: String) -> Self {
        Self {
            what,
            role: "roles/bigquery.jobUser on the project and roles/bigquery.dataEditor on the dataset",
        }
    }

    pub fn query(what: String) -> Self {
        Self {
            what,
            role: "roles/bigquery.jobUser on the project and roles/bigquery.dataViewer on the dataset",
        }
    }

    pub fn watch(what: String) -> Self {
        Self {
            what,
            role: "roles/bigquery.resourceViewer on the project, if another account started the job",
        }
    }

    pub fn failed(&self, cause: CallError) -> Error {
        let Self { what, role } = self;
        let Some(reply) = ErrorReply::of(&cause) else {
            let kind = kind_without_reply(&cause);
            let fix = if kind == ErrorKind::Denied { ": the Google credentials do not work" } else { "" };
            return Error::new(kind, format!("cannot {what}{fix}")).caused_by(cause);
        };
        let fix = match (reply.kind(), reply.status) {
            (ErrorKind::Denied, 401) => "; renew the Google credentials".to_owned(),
            (ErrorKind::Denied, _) => format!("; {}", grant(role, &reply.message)),
            _ => String::new(),
        };
        let message = reply.message.trim_end_matches('.');
        Error::new(reply.kind(), format!("cannot {what}: {message} (HTTP {}){fix}", reply.status))
    }
}

/// Whether the same call may succeed in a moment.
pub fn may_pass(error: &CallError) -> bool {
    match ErrorReply::of(error) {
        // A 403 that has lost its reason may be a rate limit.
        Some(reply) => {
            reply.kind() == ErrorKind::Unavailable || (reply.status == 403 && reply.reason.is_none())
        }
        None => kind_without_reply(error) == ErrorKind::Unavailable,
    }
}

fn kind_without_reply(error: &CallError) -> ErrorKind {
    if error.is_authentication() && !error.is_transient_and_before_rpc() {
        ErrorKind::Denied
    } else if error.is_binding() || error.is_serialization() {
        ErrorKind::Invalid
    } else {
        ErrorKind::Unavailable
    }
}

/// The meaning of the reason in a job's `errorResult`.
pub fn failure_kind(reason: &str) -> FailureKind {
    match kind_of_reason(reason) {
        Some(ErrorKind::Quota) => FailureKind::Quota,
        Some(ErrorKind::Denied) => FailureKind::Denied,
        Some(ErrorKind::NotFound) => FailureKind::NotFound,
        Some(ErrorKind::Invalid | ErrorKind::Exists) => FailureKind::Invalid,
        // A reason that is not known must not get a file rejected.
        Some(ErrorKind::Unavailable | ErrorKind::Changed) | None => FailureKind::Transient,
    }
}

fn kind_of_reason(reason: &str) -> Option<ErrorKind> {
    Some(match reason {
        "backendError"
        | "internalError"
        | "badGateway"
        | "rateLimitExceeded"
        | "RATE_LIMIT_EXCEEDED"
        | "jobBackendError"
        | "jobInternalError"
        | "jobRateLimitExceeded"
        | "tableUnavailable" => ErrorKind::Unavailable,
        "quotaExceeded" => ErrorKind::Quota,
        "accessDenied" | "billingNotEnabled" | "blocked" | "policyViolation" | "accessNotConfigured" => {
            ErrorKind::Denied
        }
        "notFound" => ErrorKind::NotFound,
        "duplicate" => ErrorKind::Exists,
        "invalid"
        | "invalidQuery"
        | "resourcesExceeded"
        | "responseTooLarge"
        | "bytesBilledLimitExceeded"
        | "billingTierLimitExceeded"
        | "notImplemented" => ErrorKind::Invalid,
        _ => return None,
    })
}

/// An HTTP reply that is not a success.
struct ErrorReply {
    status: u16,
    reason: Option<String>,
    message: String,
}

impl ErrorReply {
    fn of(error: &CallError) -> Option<Self> {
        let status = error.http_status_code()?;
        let Some(parsed) = error.status() else {
            let body: Value =
                error.http_payload().and_then(|body| serde_json::from_slice(body).ok()).unwrap_or_default();
            let text = |pointer| body.pointer(pointer).and_then(Value::as_str).map(str::to_owned);
            let message = text("/error/message").unwrap_or_else(|| "BigQuery gave no reason".into());
            return Some(Self { status, reason: text("/error/errors/0/reason"), message });
        };
        // Google's clients drop the reason of an error that has details, so those must stand in for it.
        let reason = parsed.details.iter().find_map(|detail| match detail {
            StatusDetails::ErrorInfo(info) => Some(info.reason.as_str()),
            StatusDetails::QuotaFailure(_) => Some("quotaExceeded"),
            StatusDetails::RetryInfo(_) => Some("rateLimitExceeded"),
            _ => None,
        });
        let reason = reason.or((parsed.code == Code::ResourceExhausted).then_some("rateLimitExceeded"));
        Some(Self { status, reason: reason.map(str::to_owned), message: parsed.message.clone() })
    }

    fn kind(&self) -> ErrorKind {
        match (self.status, self.reason.as_deref().and_then(kind_of_reason)) {
            (409, _) => ErrorKind::Exists,
            (412, _) => ErrorKind::Changed,
            (_, Some(kind)) => kind,
            (401 | 403, None) => ErrorKind::Denied,
            (404, None) => ErrorKind::NotFound,
            (408 | 429 | 500.., None) => ErrorKind::Unavailable,
            (_, None) => ErrorKind::Invalid,
        }
    }
}
