//! How calls are made: the clients, and the one loop that repeats a call.

use backon::Retryable as _;
use bytes::Bytes;
use google_cloud_auth::credentials::CacheableResource;
use google_cloud_bigquery_v2::client::{DatasetService, JobService, TableService};
use google_cloud_gax::error::Error as CallError;
use google_cloud_gax::retry_policy::NeverRetry;
use http::{Extensions, HeaderValue, StatusCode};

use super::BigQuery;
use super::error::{self, Purpose};
use crate::warehouse::{Error, ErrorKind, Result};

pub type CallResult<T> = std::result::Result<T, CallError>;

#[derive(Debug)]
pub struct Clients {
    pub datasets: DatasetService,
    pub tables: TableService,
    pub jobs: JobService,
    /// For uploads, which Google's clients lack, and for pages of rows, which they would parse
    /// into a tree many times the size of the page.
    pub http: reqwest::Client,
}

/// The clients' builders share their methods but no trait.
macro_rules! connect {
    ($service:ty, $access:expr) => {
        <$service>::builder()
            .with_endpoint(&$access.endpoint)
            .with_credentials($access.credentials.clone())
            .with_attempt_timeout($access.retry.timeout)
            // Their policies do not know that BigQuery sends rate limits as 403 and 400.
            .with_retry_policy(NeverRetry)
            .build()
            .await
            .map_err(cannot_connect)?
    };
}

fn cannot_connect(cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::new(ErrorKind::Unavailable, "cannot set up the BigQuery client").caused_by(cause)
}

impl BigQuery {
    pub(super) async fn clients(&self) -> Result<&Clients> {
        let access = &self.access;
        let build = || async {
            segment(&self.project)?;
            let http = reqwest::Client::builder()
                .connect_timeout(access.retry.timeout)
                // To an upload, 308 means "continue".
                .redirect(reqwest::redirect::Policy::none());
            Ok(Clients {
                datasets: connect!(DatasetService, access),
                tables: connect!(TableService, access),
                jobs: connect!(JobService, access),
                http: http.build().map_err(cannot_connect)?,
            })
        };
        self.clients.get_or_try_init(build).await
    }

    /// Makes a call, and repeats it for a bounded time while its failure may pass. Every call is
    /// safe to repeat: it reads, names what it creates, or carries an etag.
    pub(super) async fn call<T, F>(&self, purpose: &Purpose, mut attempt: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = CallResult<T>>,
    {
        // The futures of Google's clients are so large that copies of them would fill a thread's stack.
        let attempt = move || Box::pin(attempt());
        let repeated = attempt.retry(self.access.retry.backoff()).when(error::may_pass);
        repeated.await.map_err(|cause| purpose.failed(cause))
    }

    /// One attempt at a plain HTTP call, which fails the way Google's clients do.
    pub(super) async fn send(&self, request: reqwest::RequestBuilder) -> CallResult<http::Response<Bytes>> {
        let timeout = self.access.retry.timeout;
        let exchange = async {
            let credentials = self.access.credentials.headers(Extensions::new()).await;
            let request = match credentials.map_err(CallError::authentication)? {
                CacheableResource::New { data, .. } => request.headers(data),
                CacheableResource::NotModified => request,
            };
            // The URL of an upload is as good as a token.
            request.send().await.map_err(|error| CallError::io(error.without_url()))
        };
        let mut reply = tokio::time::timeout(timeout, exchange).await.map_err(CallError::timeout)??;
        let mut body = Vec::new();
        while let Some(chunk) = tokio::time::timeout(timeout, reply.chunk())
            .await
            .map_err(CallError::timeout)?
            .map_err(CallError::io)?
        {
            body.extend_from_slice(&chunk);
        }
        let (head, _) = http::Response::from(reply).into_parts();
        if head.status.is_success() || head.status == StatusCode::PERMANENT_REDIRECT {
            Ok(http::Response::from_parts(head, body.into()))
        } else {
            Err(CallError::http(head.status.as_u16(), head.headers, body.into()))
        }
    }
}

/// Checks a name for use in a URL's path, where Google's clients put it unescaped.
pub fn segment(name: &str) -> Result<&str> {
    let special = |c: char| c.is_control() || "/\\?#%".contains(c);
    if matches!(name, "" | "." | "..") || name.contains(special) {
        return Err(Error::new(ErrorKind::Invalid, format!("{name:?} is not a name that BigQuery allows")));
    }
    Ok(name)
}

pub fn header(etag: &str) -> Result<HeaderValue> {
    HeaderValue::from_str(etag)
        .map_err(|_| Error::new(ErrorKind::Invalid, format!("{etag:?} is not an etag")))
}
