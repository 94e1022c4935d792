//! Reading tables back.

use std::fmt::{self, Debug};
use std::time::Duration;

use async_trait::async_trait;

use super::{JobRef, Result, Row, Value};
use crate::schema::{Field, FieldType, Mode, Partitioning, TableId};

/// How long a job's result stays readable. BigQuery says "about" this long.
pub const RESULT_LIFE: Duration = Duration::from_hours(24);

/// The queries of one project. A result never changes once its job has ended.
#[async_trait]
pub trait Queries: Debug + Send + Sync {
    /// Whether jobs run in this process. Such a job stops when the call that began it is dropped,
    /// and cannot write to a bucket.
    fn is_local(&self) -> bool;

    /// Starts a query the quickest way, and gives its first page if that is soon ready. The result
    /// is only promised to this process, and for one pass.
    async fn run(&self, query: &Query, page_size: u32) -> Result<(JobRef, Option<Page>)>;

    /// Starts a query as the job `id`, unless that job exists. Any process can read its result for
    /// [`RESULT_LIFE`], through the reference returned.
    async fn start(&self, id: &JobRef, query: &Query) -> Result<JobRef>;

    /// At most `size` rows of a job's result, or `None` while it runs. A job that failed is an
    /// error; one that is unknown, or whose result has expired, is [`super::ErrorKind::NotFound`].
    async fn page(&self, job: &JobRef, at: &Position, size: u32) -> Result<Option<Page>>;

    /// Checks a query without running it.
    async fn estimate(&self, query: &Query) -> Result<Estimate>;

    /// Asks a job to stop. One that has ended stays as it is.
    async fn cancel(&self, job: &JobRef) -> Result<()>;

    /// Starts a job that writes rows to a bucket. [`super::Warehouse::job`] tells how it goes.
    async fn extract(&self, id: &str, extract: &Extract) -> Result<JobRef>;

    /// A query for the `partition` and `rows` of each partition of a table, in their order.
    async fn partitions(&self, table: &TableId) -> Result<Query>;
}

/// One statement of GoogleSQL, and how to run it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Query {
    pub sql: String,
    /// All named, or all unnamed.
    pub parameters: Vec<Parameter>,
    pub max_bytes_billed: Option<u64>,
    /// Lets the query queue until there is idle capacity.
    pub batch: bool,
    pub cache: Cache,
    pub destination: Option<Destination>,
}

impl Query {
    pub fn new(sql: impl Into<String>, parameters: Vec<Parameter>) -> Self {
        Self { sql: sql.into(), parameters, ..Self::default() }
    }

    /// The statement of `after_load.sql`, for a batch of the files at `urls`.
    pub fn after_load(sql: &str, urls: &[String]) -> Self {
        let field = Field::new("objects", FieldType::String).with_mode(Mode::Repeated);
        let objects =
            || Parameter { field, value: Value::List(urls.iter().cloned().map(Value::Scalar).collect()) };
        Self::new(sql, Vec::from_iter(sql.to_ascii_lowercase().contains("@objects").then(objects)))
    }
}

/// Quotes an identifier for a [`Query`]. A table's is `dataset.table` as a whole.
pub fn quote(name: &str) -> String {
    format!("`{}`", name.replace('\\', "\\\\").replace('`', "\\`"))
}

/// The value of `@name`, or of the next `?` if the name is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parameter {
    /// A scalar, which may be REPEATED.
    pub field: Field,
    pub value: Value,
}

impl Parameter {
    /// `None` if `text` is no value of that type.
    pub fn scalar(name: &str, kind: FieldType, text: &str) -> Option<Self> {
        Some(Self { field: Field::new(name, kind), value: Value::scalar(kind, text)? })
    }

    /// `None` if `json` is no array of values of that type.
    pub fn array(name: &str, kind: FieldType, json: &str) -> Option<Self> {
        let field = Field::new(name, kind).with_mode(Mode::Repeated);
        Some(Self { value: Value::from_json(&field, json)?, field })
    }
}

/// Whether BigQuery may answer from the result of an earlier query.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cache {
    #[default]
    Allow,
    Skip,
    Require,
}

/// The table that takes a query's rows. It is created if it is missing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Destination {
    pub table: TableId,
    /// A decorator such as `20240131`. A row outside that partition fails the job.
    pub partition: Option<String>,
    pub write: Write,
    /// For a new table.
    pub partitioning: Option<Partitioning>,
}

/// What happens to the rows that a destination has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    IfEmpty,
    Append,
    /// A whole table takes the query's columns too.
    Replace,
}

/// A place in a result.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The rows before it.
    pub row: u64,
    /// A quicker way to the same place, from the page before.
    pub token: Option<String>,
}

/// Some rows of a result. A page may be empty and still have a `next`.
pub struct Page {
    pub summary: Summary,
    /// Decoded one at a time, since a decoded page is many times the size of its bytes.
    pub rows: Box<dyn ExactSizeIterator<Item = Result<Row>> + Send + Sync>,
    pub next: Option<String>,
}

impl Debug for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} rows", self.rows.len(), self.summary.total_rows)
    }
}

/// What is known of a result as a whole.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Summary {
    /// Empty for a statement that returns no rows.
    pub fields: Vec<Field>,
    pub total_rows: u64,
    /// By an INSERT, UPDATE, DELETE or MERGE.
    pub changed_rows: Option<u64>,
    /// `None` where nothing is billed.
    pub bytes_processed: Option<u64>,
    pub cache_hit: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Estimate {
    pub fields: Vec<Field>,
    /// `None` where nothing is billed.
    pub bytes_processed: Option<u64>,
}

/// Rows to be written as shards in a bucket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extract {
    pub source: ExtractSource,
    /// A `gs://` URL whose one `*` becomes each shard's number.
    pub url: String,
    pub format: ExtractFormat,
    pub gzip: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ExtractSource {
    Table(TableId),
    /// The result of a query that has ended.
    Result(JobRef),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExtractFormat {
    /// It cannot hold nested columns.
    Csv {
        header: bool,
    },
    Ndjson,
    Parquet,
    Avro,
}
