//! Objects in a bucket: Cloud Storage, or a folder.

mod cloud;
#[cfg(test)]
mod conformance;
mod folder;
mod range;

use std::fmt::Debug;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use jiff::Timestamp;

pub use cloud::CloudStorage;
pub use folder::Folder;
use range::skip_to;
pub use range::{Start, checked, take};

pub type Result<T> = std::result::Result<T, Error>;
pub type ByteStream = BoxStream<'static, Result<Bytes>>;

/// One version of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    pub name: String,
    /// Positive and below 2^63. It differs between versions with different bytes, and has no order.
    pub generation: u64,
    pub size: u64,
    pub created: Timestamp,
    /// Only [`Store::stat`] gives it, and only where the same bytes can get a new generation.
    pub fingerprint: Option<Fingerprint>,
}

/// What tells a rewrite of an object from a new upload. It is part of the ledger's stored format.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Fingerprint {
    /// The size and the checksums of the bytes.
    pub content: String,
    /// The storage class and the encryption key.
    pub storage: String,
}

/// What must hold for a write to happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Absent,
    Generation(u64),
}

/// One page of a listing, in the order of names.
#[derive(Clone, Debug, Default)]
pub struct Page {
    pub objects: Vec<Object>,
    /// Leads to the next page. A page may be empty and still have one.
    pub next: Option<String>,
}

/// One bucket.
///
/// Every call is atomic and strongly consistent, also between processes. An implementation repeats
/// what is safe to repeat, for a bounded time. So a write that fails may still have happened, and
/// [`ErrorKind::Changed`] may be the answer to the caller's own write, whose reply was lost.
#[async_trait]
pub trait Store: Debug + Send + Sync {
    /// Where others find the object: `gs://bucket/name` with the name as it is, or an absolute path.
    fn url(&self, name: &str) -> String;

    fn is_in_cloud(&self) -> bool {
        parse_url(&self.url("")).is_some()
    }

    /// Describes the given generation, or the live one. `None` if there is no such thing.
    async fn stat(&self, name: &str, generation: Option<u64>) -> Result<Option<Object>>;

    /// Streams the stored bytes of exactly this generation, never decompressed.
    ///
    /// The bytes are only known to be right once the stream has ended without an error: a failed
    /// checksum is its last item. [`ErrorKind::NotFound`], at any point, means the generation is gone.
    async fn open(&self, object: &Object) -> Result<ByteStream>;

    /// Like [`Self::open`], without the bytes before `start`.
    async fn open_from(&self, object: &Object, start: Start) -> Result<ByteStream> {
        Ok(skip_to(self.open(object).await?, start))
    }

    /// Reads a small live object whole, with its generation.
    async fn get(&self, name: &str) -> Result<Option<(Bytes, u64)>>;

    /// Writes a small object and returns its generation.
    async fn put(&self, name: &str, content: Bytes, condition: Condition) -> Result<u64>;

    /// Writes an object of any size, in bounded memory, under a name that nobody else uses.
    /// If `content` yields an error, that error is returned and no object appears.
    async fn upload(&self, name: &str, content: ByteStream) -> Result<()>;

    /// Copies a generation of the object at `url`, which is in a store of the same kind, to `name`
    /// without passing its bytes through this process. If `name` exists already, it stays as it is.
    async fn copy(&self, url: &str, generation: u64, name: &str) -> Result<()>;

    /// Writes the concatenation of 1 to 32 objects to `name`, replacing what is there.
    async fn compose(&self, sources: &[String], name: &str) -> Result<()>;

    /// Deletes the live object; with `generation`, only if it is that one. Finding none is no error.
    async fn delete(&self, name: &str, generation: Option<u64>) -> Result<()>;

    /// Lists live objects whose names start with `prefix`, at any depth.
    async fn list(&self, prefix: &str, page: Option<&str>) -> Result<Page>;

    /// The live objects that are directly in `folder`, which is empty or ends in `/`, and whose
    /// names are `wanted`.
    async fn list_folder(
        &self,
        folder: &str,
        wanted: &(dyn for<'a> Fn(&'a str) -> bool + Sync),
    ) -> Result<Vec<Object>>;
}

/// Every object whose name starts with `prefix`, from all pages.
pub async fn list_all(store: &dyn Store, prefix: &str) -> Result<Vec<Object>> {
    let mut page = store.list(prefix, None).await?;
    let mut objects = page.objects;
    while let Some(next) = page.next {
        page = store.list(prefix, Some(&next)).await?;
        objects.append(&mut page.objects);
    }
    Ok(objects)
}

/// Splits `gs://bucket/name` into its bucket and its name, which may be empty.
pub fn parse_url(url: &str) -> Option<(&str, &str)> {
    let path = url.strip_prefix("gs://")?;
    let (bucket, name) = path.split_once('/').unwrap_or((path, ""));
    (!bucket.is_empty()).then_some((bucket, name))
}

/// The most objects that one call of [`Store::compose`] joins.
pub const MAX_COMPOSE_SOURCES: usize = 32;

fn check_compose_sources(sources: &[String], url: &str) -> Result<()> {
    let count = sources.len();
    if (1..=MAX_COMPOSE_SOURCES).contains(&count) {
        return Ok(());
    }
    let message = format!("cannot compose {url} of {count} objects: it takes 1 to {MAX_COMPOSE_SOURCES}");
    Err(Error::new(ErrorKind::Invalid, message))
}

/// What went wrong, grouped by the caller's next move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The object, its generation or the bucket does not exist.
    NotFound,
    /// The write's condition did not hold: read again.
    Changed,
    /// An outage, a rate limit, a timeout or a broken transfer: try again later.
    Unavailable,
    /// Some bytes of a download were wrong, so nothing that was made of them may be used: try again.
    Damaged,
    /// A permission or a credential is missing: try again once it is granted.
    Denied,
    /// The request can never succeed, such as for a name that would leave a folder.
    Invalid,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    message: String,
    source: Option<Box<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), source: None }
    }
}
