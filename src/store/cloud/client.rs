//! The connections to Cloud Storage, and single attempts over them.

use google_cloud_auth::credentials::CacheableResource;
use google_cloud_gax::retry_policy::NeverRetry;
use google_cloud_storage::client::Storage;
use reqwest::{Method, RequestBuilder, Response, redirect};
use serde::de::DeserializeOwned;
use tokio::sync::{OnceCell, Semaphore};

use super::failure::{Attempt, Failure};
use crate::google::{Access, RetryConfig};

const UPLOADS_WITH_LARGE_CHUNKS: usize = 2;

/// Both clients read the system's certificates when built, so that waits until they are needed.
#[derive(Debug)]
pub struct Client {
    access: Access,
    storage: OnceCell<Storage>,
    http: OnceCell<reqwest::Client>,
    /// Bounds the memory that uploads hold while the line is slow.
    pub large_chunks: Semaphore,
}

impl Client {
    pub fn new(access: Access) -> Self {
        let large_chunks = Semaphore::new(UPLOADS_WITH_LARGE_CHUNKS);
        Self { access, storage: OnceCell::new(), http: OnceCell::new(), large_chunks }
    }

    pub fn retry(&self) -> RetryConfig {
        self.access.retry
    }

    /// Google's client. Its retries are off because it puts no timeout on an attempt.
    pub async fn storage(&self) -> Attempt<&Storage> {
        let build = || {
            Storage::builder()
                .with_endpoint(&self.access.endpoint)
                .with_credentials(self.access.credentials.clone())
                .with_retry_policy(NeverRetry)
                .with_grpc_subchannel_count(1)
                .build()
        };
        // Boxed, or every caller's future would have room for this large one.
        self.storage.get_or_try_init(|| Box::pin(build())).await.map_err(Failure::set_up)
    }

    /// Starts a request to a path of the API, with credentials.
    pub async fn request(&self, method: Method, path: &str) -> Attempt<RequestBuilder> {
        self.request_to(method, &format!("{}{path}", self.access.endpoint)).await
    }

    pub async fn request_to(&self, method: Method, url: &str) -> Attempt<RequestBuilder> {
        // In a resumable upload, 308 means "go on" and is no redirect.
        let build = || async {
            reqwest::Client::builder()
                .redirect(redirect::Policy::none())
                .user_agent(concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION")))
                .build()
        };
        let request = self.http.get_or_try_init(build).await.map_err(Failure::set_up)?.request(method, url);
        Ok(match self.in_time(self.access.credentials.headers(http::Extensions::new())).await? {
            CacheableResource::New { data, .. } => request.headers(data),
            // Only a caller that sends a tag gets this.
            CacheableResource::NotModified => request,
        })
    }

    /// Sends the request. Any status but a success is a failure.
    pub async fn success(&self, request: RequestBuilder) -> Attempt<Response> {
        self.accept(self.in_time(request.send()).await?).await
    }

    pub async fn accept(&self, reply: Response) -> Attempt<Response> {
        let status = reply.status();
        if status.is_success() {
            return Ok(reply);
        }
        let body = self.in_time(reply.bytes()).await.unwrap_or_default();
        Err(Failure::refusal(status.as_u16(), &body))
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Attempt<T> {
        self.in_time(self.success(request).await?.json()).await
    }

    pub async fn in_time<T, E>(&self, work: impl Future<Output = Result<T, E>>) -> Attempt<T>
    where
        Failure: From<E>,
    {
        let timeout = self.retry().timeout;
        Ok(tokio::time::timeout(timeout, work).await.map_err(|_| Failure::silence(timeout))??)
    }
}
