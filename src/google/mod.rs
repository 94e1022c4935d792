//! What the Cloud Storage and BigQuery clients share: where to call, as whom, and for how long.

mod billing;

use std::time::Duration;

use backon::ExponentialBuilder;
use google_cloud_auth::credentials::{self, Credentials, anonymous, service_account};
use http::HeaderValue;

use self::billing::Billed;

/// The way to one of Google's APIs.
#[derive(Clone, Debug)]
pub struct Access {
    /// Scheme and authority, with no slash at the end.
    pub endpoint: String,
    pub credentials: Credentials,
    pub retry: RetryConfig,
}

impl Access {
    /// An emulator at `host`, with or without a scheme. No credential is looked for or sent.
    pub fn emulator(host: &str) -> Self {
        let host = host.trim_end_matches('/');
        let endpoint = if host.contains("://") { host.to_owned() } else { format!("http://{host}") };
        Self { endpoint, credentials: anonymous::Builder::new().build(), retry: RetryConfig::default() }
    }

    /// Google's own `endpoint`, as the service account of `key` or with application default credentials.
    pub fn google(endpoint: &str, key: Option<serde_json::Value>) -> Result<Self, CredentialsError> {
        let credentials = match key {
            Some(key) => service_account::Builder::new(key).build(),
            None => credentials::Builder::default().build(),
        }?;
        Ok(Self { endpoint: endpoint.to_owned(), credentials, retry: RetryConfig::default() })
    }

    /// Has `project` pay for every call, which a requester-pays bucket demands.
    #[must_use]
    pub fn billed_to(self, project: HeaderValue) -> Self {
        Self { credentials: Billed { credentials: self.credentials, project }.into(), ..self }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot load Google credentials; run `gcloud auth application-default login`")]
pub struct CredentialsError(#[from] google_cloud_auth::build_errors::Error);

/// The bounds on one call and its repeats.
#[derive(Clone, Copy, Debug)]
pub struct RetryConfig {
    /// The longest wait for a reply, or for the next bytes of a transfer.
    pub timeout: Duration,
    pub first_delay: Duration,
    pub retries: usize,
}

impl Default for RetryConfig {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(30), first_delay: Duration::from_millis(100), retries: 6 }
    }
}

impl RetryConfig {
    /// Doubling delays with jitter. The defaults add up to between 6 and 13 seconds, which
    /// outlasts Cloud Storage's limit of one write a second for a name.
    pub fn backoff(&self) -> ExponentialBuilder {
        ExponentialBuilder::new().with_min_delay(self.first_delay).with_max_times(self.retries).with_jitter()
    }
}
