//! Where one table's records live in the state store, and reading and writing them.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::head::Head;
use super::id::digest;
use super::{Error, FileKey, LoadId, Result};
use crate::schema::TableId;
use crate::store::{self, Condition, ErrorKind, Object, Page, Store};

/// The format of every record. Raise it, and read the older ones, when a record's meaning changes.
const VERSION: u32 = 1;

/// The most calls to the state store that one process has under way.
pub(super) const PARALLEL_CALLS: usize = 64;

/// The part of a bucket or folder in which bqloader keeps its own objects.
#[derive(Clone, Debug)]
pub struct State {
    pub store: Arc<dyn Store>,
    root: String,
    calls: Arc<Semaphore>,
}

impl State {
    /// The folder that marks an object as bqloader's own, in any bucket. No event in it is loaded.
    pub const FOLDER: &'static str = "_bqloader";

    /// `prefix` has no slash at either end, and may be empty.
    pub fn new(store: Arc<dyn Store>, prefix: &str) -> Self {
        let root = format!("{prefix}/{}/", Self::FOLDER).trim_start_matches('/').to_owned();
        Self { store, root, calls: Arc::new(Semaphore::new(PARALLEL_CALLS)) }
    }

    /// The store's name for `path` within the state.
    pub fn name(&self, path: &str) -> String {
        format!("{}{path}", self.root)
    }
}

/// The name of a record or a folder of records.
#[derive(Clone, Copy, Debug)]
pub(super) enum RecordKey<'a> {
    Head,
    Marker(&'a LoadId),
    Markers,
    MarkersOf(&'a FileKey),
    Receipt(&'a LoadId),
    ReceiptsOf(&'a FileKey),
    /// A copy of a receipt that calls for a retry, so that those can be listed.
    Retriable(&'a LoadId),
    Retriables,
    RetriablesOf(&'a FileKey),
    Spec(&'a str),
    /// The newest file that has replaced the table, or a partition.
    Newest(Option<&'a str>),
    Rows(&'a str),
    AllRows,
    BadRows(&'a str),
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    record: T,
}

/// A head and the generation that a swap must replace.
pub(super) struct StoredHead {
    pub head: Head,
    pub generation: Option<u64>,
}

#[derive(Clone, Debug)]
pub(super) struct LedgerStore {
    state: State,
    folder: Arc<str>,
}

impl LedgerStore {
    pub fn new(state: State, table: &TableId) -> Self {
        // Load jobs name objects below this folder, and cannot escape what is special in a URI.
        let name = table.to_string();
        let plain =
            name.len() <= 128 && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b));
        let folder = state.name(&format!("tables/{}/", if plain { name } else { digest(name.as_bytes()) }));
        Self { state, folder: folder.into() }
    }

    pub fn objects(&self) -> &dyn Store {
        &*self.state.store
    }

    pub fn name(&self, key: RecordKey<'_>) -> String {
        let path = match key {
            RecordKey::Head => "head".into(),
            RecordKey::Marker(id) => format!("pending/{id}"),
            RecordKey::Markers => "pending/".into(),
            RecordKey::MarkersOf(file) => format!("pending/{file}"),
            RecordKey::Receipt(id) => format!("receipts/{}", id.as_path()),
            RecordKey::ReceiptsOf(file) => format!("receipts/{file}"),
            RecordKey::Retriable(id) => format!("retriable/{id}"),
            RecordKey::Retriables => "retriable/".into(),
            RecordKey::RetriablesOf(file) => format!("retriable/{file}"),
            RecordKey::Spec(name) => format!("shapes/{name}"),
            RecordKey::Newest(partition) => format!("newest/{}", partition.unwrap_or("table")),
            RecordKey::Rows(name) => format!("rows/{name}"),
            RecordKey::AllRows => "rows/".into(),
            RecordKey::BadRows(name) => format!("refused/{name}"),
        };
        format!("{}{path}", self.folder)
    }

    pub fn url(&self, key: RecordKey<'_>) -> String {
        self.objects().url(&self.name(key))
    }

    /// The load that a listed marker, receipt or retriable is about.
    pub fn id_of(&self, object: &Object) -> Option<LoadId> {
        let (_kind, id) = object.name.strip_prefix(&*self.folder)?.split_once('/')?;
        id.to_owned().try_into().ok()
    }

    async fn call<T>(&self, call: impl Future<Output = store::Result<T>>) -> store::Result<T> {
        let _permit = self.state.calls.acquire().await;
        call.await
    }

    /// A record and its generation.
    pub async fn read<T: DeserializeOwned>(&self, key: RecordKey<'_>) -> Result<Option<(T, u64)>> {
        let Some((bytes, generation)) = self.call(self.objects().get(&self.name(key))).await? else {
            return Ok(None);
        };
        let unreadable = |why: String| Error::Unreadable { url: self.url(key), why };
        let damaged = |error: serde_json::Error| unreadable(error.to_string());
        let Versioned { version, record: () } = serde_json::from_slice(&bytes).map_err(damaged)?;
        if version != VERSION {
            return Err(unreadable(format!("it has format {version}, which needs a newer bqloader")));
        }
        Ok(Some((serde_json::from_slice(&bytes).map_err(damaged)?, generation)))
    }

    pub async fn record<T: DeserializeOwned>(&self, key: RecordKey<'_>) -> Result<Option<T>> {
        Ok(self.read(key).await?.map(|(record, _)| record))
    }

    /// Writes a record in place of the generation `over`, or where there is none, and returns its
    /// generation. `None` means that something else is there, which may be this very write.
    pub async fn write<T: Serialize>(
        &self,
        key: RecordKey<'_>,
        record: &T,
        over: Option<u64>,
    ) -> Result<Option<u64>> {
        let bytes =
            serde_json::to_vec(&Versioned { version: VERSION, record }).expect("records are plain data");
        let condition = over.map_or(Condition::Absent, Condition::Generation);
        match self.call(self.objects().put(&self.name(key), bytes.into(), condition)).await {
            Ok(generation) => Ok(Some(generation)),
            Err(error) if error.kind == ErrorKind::Changed => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    pub async fn head(&self) -> Result<StoredHead> {
        let (head, generation) = self.read(RecordKey::Head).await?.unzip();
        Ok(StoredHead { head: head.unwrap_or_default(), generation })
    }

    /// Swaps the head. `None` if it has moved on since it was read as `over`.
    pub async fn swap_head(&self, mut head: Head, over: Option<u64>) -> Result<Option<StoredHead>> {
        head.sequence += 1;
        let generation = self.write(RecordKey::Head, &head, over).await?;
        Ok(generation.map(|_| StoredHead { head, generation }))
    }

    pub async fn stat(&self, key: RecordKey<'_>) -> Result<Option<Object>> {
        Ok(self.call(self.objects().stat(&self.name(key), None)).await?)
    }

    pub async fn delete(&self, key: RecordKey<'_>, generation: Option<u64>) -> Result<()> {
        Ok(self.call(self.objects().delete(&self.name(key), generation)).await?)
    }

    pub async fn list(&self, key: RecordKey<'_>) -> Result<Vec<Object>> {
        Ok(self.call(store::list_all(self.objects(), &self.name(key))).await?)
    }

    /// The first page that has anything on it.
    pub async fn first_page(&self, key: RecordKey<'_>) -> Result<Page> {
        let prefix = self.name(key);
        let mut page = self.call(self.objects().list(&prefix, None)).await?;
        while let (true, Some(next)) = (page.objects.is_empty(), page.next.clone()) {
            page = self.call(self.objects().list(&prefix, Some(&next))).await?;
        }
        Ok(page)
    }
}

/// Runs store calls side by side, and returns their results in order or the first error.
pub(super) fn all<T, F>(calls: impl IntoIterator<Item = F>) -> impl Future<Output = Result<Vec<T>>>
where
    F: Future<Output = Result<T>>,
{
    // Collected first: an iterator's closure, held across an await, would not count as `Send`.
    let calls: Vec<F> = calls.into_iter().collect();
    stream::iter(calls).buffered(PARALLEL_CALLS).try_collect()
}
