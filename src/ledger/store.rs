//! Where one table's records live in the state store, and reading and writing them.

use std::sync::Arc;

use futures::stream::BoxStream;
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
/// Version 2 only adds fields and variants to version 1.
const VERSION: u32 = 2;

/// The most calls to the state store that one table has under way, and that all have together.
pub(super) const PARALLEL_CALLS: usize = 64;
const PROCESS_CALLS: usize = 3 * PARALLEL_CALLS;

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
        Self { store, root, calls: Arc::new(Semaphore::new(PROCESS_CALLS)) }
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
    /// The newest file that has replaced the table, or a partition, in an epoch.
    Newest {
        epoch: &'a str,
        partition: Option<&'a str>,
    },
    Rows(&'a str),
    AllRows,
    BadRows(&'a str),
    AllBadRows,
    /// Where the bad rows were in their file. It is written when their text expires.
    Extents(&'a str),
    Receipts,
    Identity,
    WaitingFolder(&'a str),
    WaitingFolders,
    /// A page of the receipts that an amendment writes.
    AmendmentPage(&'a str, usize),
    /// Everything that an amendment or a reload of this name needs while it lasts.
    Work(&'a str),
    AllWork,
    /// The statement that the batch of this job owes.
    OwedStatement(&'a str),
    OwedStatements,
    StatementFailures,
    /// The notice that an attempt owes for an upload of this name.
    OwedNotice(&'a FileKey, &'a LoadId),
    OwedNotices(&'a FileKey),
    /// Where an upload has been moved to. It is shared by all tables.
    Archived(&'a str, u64),
    /// A part of the project's job budget.
    BudgetShard(usize),
    /// Any record, by its path in the table's folder.
    Path(&'a str),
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
    calls: Arc<Semaphore>,
}

impl LedgerStore {
    pub fn new(state: State, table: &TableId) -> Self {
        Self::at(state, &format!("tables/{}/", folder_name(&table.to_string())))
    }

    /// The store for the folder at `path` within the state.
    pub fn at(state: State, path: &str) -> Self {
        Self { folder: state.name(path).into(), state, calls: Arc::new(Semaphore::new(PARALLEL_CALLS)) }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// The store for the ledger of the table that the reload `name` builds.
    pub fn of_reload(&self, name: &str) -> Self {
        Self { folder: self.name(RecordKey::Work(name)).into(), ..self.clone() }
    }

    /// The store for the records that belong to no one table.
    pub fn shared(&self) -> Self {
        Self { folder: self.state.name("").into(), ..self.clone() }
    }

    pub fn of_table(&self, table: &TableId) -> Self {
        Self::new(self.state.clone(), table)
    }

    /// A listed object's path in this folder.
    pub fn path_of<'a>(&self, object: &'a Object) -> &'a str {
        object.name.strip_prefix(&*self.folder).unwrap_or(&object.name)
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
            // A folder on a disk is found at once, and the start of a name only by reading all names.
            RecordKey::ReceiptsOf(file) if file.is_of_one_file() => format!("receipts/{file}/"),
            RecordKey::ReceiptsOf(file) => format!("receipts/{file}"),
            RecordKey::Retriable(id) => format!("retriable/{id}"),
            RecordKey::Retriables => "retriable/".into(),
            RecordKey::RetriablesOf(file) => format!("retriable/{file}"),
            RecordKey::Spec(name) => format!("shapes/{name}"),
            RecordKey::Newest { epoch, partition } => {
                format!("newest/{epoch}/{}", partition.unwrap_or("table"))
            }
            RecordKey::Rows(name) => format!("rows/{name}"),
            RecordKey::AllRows => "rows/".into(),
            RecordKey::BadRows(name) => format!("refused/{name}"),
            RecordKey::AllBadRows => "refused/".into(),
            RecordKey::Extents(name) => format!("extents/{name}"),
            RecordKey::Receipts => "receipts/".into(),
            RecordKey::Identity => "identity".into(),
            RecordKey::WaitingFolder(url) => format!("waiting/{}", digest(url.as_bytes())),
            RecordKey::WaitingFolders => "waiting/".into(),
            RecordKey::AmendmentPage(name, page) => format!("work/{name}/{page}"),
            RecordKey::Work(name) => format!("work/{name}/"),
            RecordKey::AllWork => "work/".into(),
            RecordKey::OwedStatement(job) => format!("statements/{job}"),
            RecordKey::OwedStatements => "statements/".into(),
            RecordKey::StatementFailures => "statement-failures".into(),
            RecordKey::OwedNotice(file, id) => format!("notices/{file}/{id}"),
            RecordKey::OwedNotices(file) => format!("notices/{file}/"),
            RecordKey::Archived(url, generation) => {
                format!("archived/{}/{generation}", digest(url.as_bytes()))
            }
            RecordKey::BudgetShard(number) => format!("budget/{number}"),
            RecordKey::Path(path) => path.into(),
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
        let _permits = (self.calls.acquire().await, self.state.calls.acquire().await);
        call.await
    }

    /// A record and its generation.
    pub async fn read<T: DeserializeOwned>(&self, key: RecordKey<'_>) -> Result<Option<(T, u64)>> {
        let Some((bytes, generation)) = self.call(self.objects().get(&self.name(key))).await? else {
            return Ok(None);
        };
        let damaged = |error: serde_json::Error| Error::Damaged {
            url: self.url(key),
            path: self.name(key)[self.folder.len()..].to_owned(),
            why: error.to_string(),
        };
        let Versioned { version, record: () } = serde_json::from_slice(&bytes).map_err(damaged)?;
        if version > VERSION {
            return Err(Error::NewerFormat { url: self.url(key), version });
        }
        Ok(Some((serde_json::from_slice(&bytes).map_err(damaged)?, generation)))
    }

    /// Like [`Self::read`], for a record that the ledger can do without. A damaged one is deleted.
    pub async fn read_or_discard<T: DeserializeOwned>(&self, key: RecordKey<'_>) -> Result<Option<(T, u64)>> {
        match self.read(key).await {
            Err(Error::Damaged { url, why, .. }) => {
                tracing::error!(
                    "deleting the damaged record {url} ({why}); `bqloader audit` finds any file that it stood for"
                );
                self.delete(key, None).await.map(|()| None)
            }
            read => read,
        }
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

    /// Every page of a listing, one after another.
    pub fn pages(&self, key: RecordKey<'_>) -> BoxStream<'_, Result<Vec<Object>>> {
        let pages =
            stream::try_unfold((self.name(key), Some(None::<String>)), move |(prefix, next)| async move {
                let Some(token) = next else { return Ok(None) };
                let page = self.call(self.objects().list(&prefix, token.as_deref())).await?;
                Ok(Some((page.objects, (prefix, page.next.map(Some)))))
            });
        pages.boxed()
    }

    /// Deletes every record in a folder.
    pub async fn delete_all(&self, key: RecordKey<'_>) -> Result<()> {
        let mut pages = self.pages(key);
        while let Some(page) = pages.try_next().await? {
            all(page.iter().map(|object| self.delete(RecordKey::Path(self.path_of(object)), None))).await?;
        }
        Ok(())
    }

    /// Copies an object of the same store to `key`, unless something is there.
    pub async fn copy(&self, object: &Object, key: RecordKey<'_>) -> Result<()> {
        let source = self.objects().url(&object.name);
        Ok(self.call(self.objects().copy(&source, object.generation, &self.name(key))).await?)
    }

    /// The first thousand records or so. Cloud Storage may end a page of its own at any point.
    pub async fn first_page(&self, key: RecordKey<'_>) -> Result<Page> {
        const FULL_PAGE: usize = 1_000;
        let prefix = self.name(key);
        let mut page = self.call(self.objects().list(&prefix, None)).await?;
        while page.objects.len() < FULL_PAGE
            && let Some(token) = &page.next
        {
            let more = self.call(self.objects().list(&prefix, Some(token))).await?;
            page.objects.extend(more.objects);
            page.next = more.next;
        }
        Ok(page)
    }
}

/// Load jobs name objects below a table's folder, and cannot escape what is special in a URI.
pub(super) fn folder_name(table: &str) -> String {
    let is_plain =
        table.len() <= 128 && table.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b));
    if is_plain { table.into() } else { digest(table.as_bytes()) }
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
