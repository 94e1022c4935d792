//! Cloud Storage.
//!
//! Downloads and small writes go through Google's client. That client offers the other calls only
//! over gRPC, which emulators lack, so those are made on the JSON API directly.

mod chunk;
mod client;
mod download;
mod failure;
mod resource;
#[cfg(test)]
mod tests;
mod upload;

use std::sync::Arc;

use async_trait::async_trait;
use backon::Retryable;
use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, RequestBuilder};
use serde::de::DeserializeOwned;
use serde_json::json;

use self::client::Client;
use self::failure::{Attempt, Failure, Operation};
use self::resource::{Listing, Resource, Rewrite};
use super::{ByteStream, Condition, Error, ErrorKind, Object, Page, Result, Start, Store};
use crate::google::Access;

/// Keeps each call of a copy between locations well inside the timeout.
const REWRITE_BYTES_PER_CALL: u64 = 128 << 20;

/// The buckets of Cloud Storage, which share their connections.
#[derive(Clone, Debug)]
pub struct CloudStorage {
    client: Arc<Client>,
}

impl CloudStorage {
    /// Makes no call and sets nothing up: the first request does.
    pub fn new(access: Access) -> Self {
        Self { client: Arc::new(Client::new(access)) }
    }

    /// If no bucket can have this name, every call on it fails as [`ErrorKind::Invalid`].
    pub fn bucket(&self, name: &str) -> Arc<dyn Store> {
        Arc::new(Bucket { client: self.client.clone(), name: name.to_owned() })
    }
}

#[derive(Clone, Debug)]
struct Bucket {
    client: Arc<Client>,
    name: String,
}

impl Bucket {
    /// The bucket as Google's client spells it.
    fn resource_name(&self) -> String {
        format!("projects/_/buckets/{}", self.name)
    }

    /// Makes `attempt` on the object `name` until it succeeds, fails for good or has had its retries.
    async fn retry<T, F>(&self, operation: Operation, name: &str, attempt: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = Attempt<T>>,
    {
        let outcome = async {
            check_bucket(&self.name)?;
            if operation != Operation::List {
                check_name(name)?;
            }
            attempt.retry(self.client.retry().backoff()).when(Failure::is_passing).await
        };
        outcome.await.map_err(|failure| failure.into_error(operation, &self.url(name)))
    }

    /// One call of the JSON API about `name`, with retries.
    async fn call<T: DeserializeOwned>(
        &self,
        operation: Operation,
        name: &str,
        method: Method,
        path: &str,
        finish: impl Fn(RequestBuilder) -> RequestBuilder + Sync,
    ) -> Result<T> {
        self.retry(operation, name, || async {
            let request = self.client.request(method.clone(), &format!("/storage/v1/{path}")).await?;
            self.client.json(finish(request)).await
        })
        .await
    }

    async fn describe(&self, name: &str, generation: Option<u64>) -> Result<Option<Resource>> {
        let path = object_path(&self.name, name);
        let query = [("generation", generation)];
        found(self.call(Operation::Read, name, Method::GET, &path, |request| request.query(&query)).await)
    }

    async fn list_page(&self, prefix: &str, delimiter: Option<&str>, page: Option<&str>) -> Result<Page> {
        let path = format!("b/{}/o", self.name);
        let query = [
            ("prefix", Some(prefix)),
            ("delimiter", delimiter),
            ("pageToken", page),
            ("fields", Some(Listing::FIELDS)),
        ];
        let finish = |request: RequestBuilder| request.query(&query);
        self.call::<Listing>(Operation::List, prefix, Method::GET, &path, finish).await.map(Page::from)
    }

    async fn rewrite(&self, source: &str, generation: u64, name: &str) -> Result<()> {
        let path = format!("{source}/rewriteTo/{}", object_path(&self.name, name));
        let query = [
            ("sourceGeneration", generation),
            ("ifGenerationMatch", 0),
            ("maxBytesRewrittenPerCall", REWRITE_BYTES_PER_CALL),
        ];
        let mut token = None;
        loop {
            let finish = |request: RequestBuilder| {
                request.query(&query).query(&[("rewriteToken", &token)]).json(&json!({}))
            };
            match self.call(Operation::Copy, name, Method::POST, &path, finish).await? {
                Rewrite { done: true, .. } => return Ok(()),
                Rewrite { rewrite_token: next @ Some(_), .. } => token = next,
                Rewrite { .. } => {
                    let failure = Failure::passing("the copy is unfinished and has no token to go on with");
                    return Err(failure.into_error(Operation::Copy, &self.url(name)));
                }
            }
        }
    }
}

#[async_trait]
impl Store for Bucket {
    fn url(&self, name: &str) -> String {
        format!("gs://{}/{name}", self.name)
    }

    async fn stat(&self, name: &str, generation: Option<u64>) -> Result<Option<Object>> {
        let object = self.describe(name, generation).await?.map(Object::from);
        // The API reads generation 0 as "the live one".
        Ok(object.filter(|object| generation.is_none_or(|wanted| wanted == object.generation)))
    }

    async fn open(&self, object: &Object) -> Result<ByteStream> {
        self.open_from(object, Start::BEGINNING).await
    }

    async fn open_from(&self, object: &Object, start: Start) -> Result<ByteStream> {
        download::stream(self, object, start).await
    }

    async fn get(&self, name: &str) -> Result<Option<(Bytes, u64)>> {
        found(download::whole(self, name).await)
    }

    async fn put(&self, name: &str, content: Bytes, condition: Condition) -> Result<u64> {
        upload::at_once(self, name, content, condition).await
    }

    async fn upload(&self, name: &str, content: ByteStream) -> Result<()> {
        upload::stream(self, name, content).await
    }

    async fn copy(&self, url: &str, generation: u64, name: &str) -> Result<()> {
        let (bucket, source) = super::parse_url(url)
            .filter(|(bucket, source)| check_bucket(bucket).and(check_name(source)).is_ok())
            .ok_or_else(|| {
                Error::new(ErrorKind::Invalid, format!("cannot copy {url:?}: it is no Cloud Storage object"))
            })?;
        match self.rewrite(&object_path(bucket, source), generation, name).await {
            Ok(()) => Ok(()),
            Err(error) if error.kind == ErrorKind::Changed => Ok(()),
            // An earlier copy may have outlived its source.
            Err(error) if error.kind == ErrorKind::NotFound && self.stat(name, None).await?.is_some() => {
                Ok(())
            }
            Err(error) => Err(Error { message: format!("{error} (the source is {url})"), ..error }),
        }
    }

    async fn compose(&self, sources: &[String], name: &str) -> Result<()> {
        super::check_compose_sources(sources, &self.url(name))?;
        // Repeating a compose is harmless unless it appends to its own result.
        let appends = sources.iter().any(|source| source == name);
        let current = if appends { self.stat(name, None).await? } else { None };
        let query = [("ifGenerationMatch", current.map(|object| object.generation))];
        let sources: Vec<_> = sources.iter().map(|name| json!({ "name": name })).collect();
        let body =
            json!({ "sourceObjects": sources, "destination": { "contentType": upload::CONTENT_TYPE } });
        let path = format!("{}/compose", object_path(&self.name, name));
        let finish = |request: RequestBuilder| request.query(&query).json(&body);
        self.call::<serde::de::IgnoredAny>(Operation::Write, name, Method::POST, &path, finish)
            .await
            .map(drop)
    }

    async fn delete(&self, name: &str, generation: Option<u64>) -> Result<()> {
        let path = format!("/storage/v1/{}", object_path(&self.name, name));
        let deleted = self.retry(Operation::Delete, name, || async {
            let request = self.client.request(Method::DELETE, &path).await?;
            self.client.success(request.query(&[("ifGenerationMatch", generation)])).await
        });
        match deleted.await {
            Err(error) if !matches!(error.kind, ErrorKind::NotFound | ErrorKind::Changed) => Err(error),
            _ => Ok(()),
        }
    }

    async fn list(&self, prefix: &str, page: Option<&str>) -> Result<Page> {
        self.list_page(prefix, None, page).await
    }

    async fn list_folder(
        &self,
        folder: &str,
        wanted: &(dyn for<'a> Fn(&'a str) -> bool + Sync),
    ) -> Result<Vec<Object>> {
        let (mut objects, mut token) = (Vec::new(), None);
        loop {
            let page = self.list_page(folder, Some("/"), token.as_deref()).await?;
            objects.extend(page.objects.into_iter().filter(|object| wanted(&object.name)));
            token = page.next;
            if token.is_none() {
                return Ok(objects);
            }
        }
    }
}

fn found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn object_path(bucket: &str, name: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    format!("b/{bucket}/o/{}", utf8_percent_encode(name, RESERVED))
}

/// A bucket's name comes from an event, and goes into URLs unescaped.
fn check_bucket(name: &str) -> Attempt<()> {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    if name.len() <= 222 && name.starts_with(plain) && name.chars().all(|c| plain(c) || "-_.".contains(c)) {
        return Ok(());
    }
    Err(Failure::new(ErrorKind::Invalid, "a bucket's name has only small letters, digits, `-`, `_` and `.`"))
}

/// In a URL, an empty name, `.` and `..` would address the bucket instead of an object.
fn check_name(name: &str) -> Attempt<()> {
    if matches!(name, "" | "." | "..") || name.len() > 1024 || name.contains(['\r', '\n']) {
        let rule = "an object's name has 1 to 1,024 bytes and no line break, and is not `.` or `..`";
        return Err(Failure::new(ErrorKind::Invalid, rule));
    }
    Ok(())
}
