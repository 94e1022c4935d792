//! Credentials that name the project which pays for a call.

use google_cloud_auth::credentials::{CacheableResource, Credentials, CredentialsProvider};
use google_cloud_auth::errors::CredentialsError;
use http::{Extensions, HeaderMap, HeaderValue};

/// Every client sends the headers of its credentials, so no call can leave the project out.
#[derive(Debug)]
pub struct Billed {
    pub credentials: Credentials,
    pub project: HeaderValue,
}

impl CredentialsProvider for Billed {
    async fn headers(
        &self,
        extensions: Extensions,
    ) -> Result<CacheableResource<HeaderMap>, CredentialsError> {
        let mut headers = self.credentials.headers(extensions).await?;
        if let CacheableResource::New { data, .. } = &mut headers {
            data.insert("x-goog-user-project", self.project.clone());
        }
        Ok(headers)
    }

    async fn universe_domain(&self) -> Option<String> {
        self.credentials.universe_domain().await
    }
}
