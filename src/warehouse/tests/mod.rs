//! One suite for both back ends, and what is particular to each.

mod conformance;
mod local;
mod local_queries;
mod replies;
mod requests;

use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use super::*;
use crate::google::{Access, RetryConfig};
use crate::schema::{Field, FieldType, Granularity, Layout, MergeKeys, Mode, Partitioning};
use crate::testing::fake::bigquery::{FakeBigQuery, PROJECT};

trait Both: Warehouse + Queries {}
impl<T: Warehouse + Queries> Both for T {}

/// A warehouse, with a place for the sources of its jobs.
struct Bench {
    warehouse: Arc<dyn Both>,
    folder: TempDir,
    fake: Option<FakeBigQuery>,
}

impl Bench {
    fn sqlite() -> Self {
        let folder = TempDir::new().unwrap();
        Self { warehouse: Arc::new(Sqlite::open(&folder.path().join("data"))), folder, fake: None }
    }

    fn bigquery() -> Self {
        Self::bigquery_with(None, RetryConfig::default().timeout)
    }

    fn bigquery_with(location: Option<&str>, timeout: Duration) -> Self {
        let fake = FakeBigQuery::start();
        let retry = RetryConfig { timeout, first_delay: Duration::from_millis(1), retries: RETRIES };
        let access = Access { retry, ..Access::emulator(&fake.endpoint()) };
        let warehouse = Arc::new(BigQuery::new(access, PROJECT.into(), location.map(Into::into)));
        Self { warehouse, folder: TempDir::new().unwrap(), fake: Some(fake) }
    }

    fn fake(&self) -> &FakeBigQuery {
        self.fake.as_ref().unwrap()
    }

    async fn with_table(self, spec: TableSpec) -> Self {
        self.warehouse.create_table(&orders(), &spec).await.unwrap();
        self
    }

    async fn live(&self) -> LiveTable {
        self.warehouse.table(&orders()).await.unwrap().unwrap()
    }

    fn file(&self, content: &str) -> String {
        let path = self.folder.path().join(JobRef::fresh().id);
        std::fs::write(&path, content).unwrap();
        path.to_str().unwrap().into()
    }

    fn source(&self, content: &str) -> String {
        let Some(fake) = &self.fake else { return self.file(content) };
        let url = format!("gs://state/{}", JobRef::fresh().id);
        fake.buckets().write(&url, content.into());
        url
    }

    /// A job that appends to [`orders`], with a source for each text.
    async fn load(&self, sources: &[&str]) -> Load {
        Load {
            table: orders(),
            fields: self.live().await.spec.fields,
            sources: sources.iter().map(|content| self.source(content)).collect(),
            format: SourceFormat::Ndjson,
            disposition: Disposition::Append,
        }
    }

    async fn submit(&self, load: Load) -> JobState {
        self.warehouse.submit(&JobRef::fresh(), &Job::Load(load)).await.unwrap()
    }

    async fn append(&self, rows: &str) {
        assert_eq!(self.submit(self.load(&[rows]).await).await, JobState::Succeeded);
    }

    /// Each row of a result that fits one page, as JSON.
    async fn ask(&self, query: &Query) -> Result<Vec<String>> {
        let (job, page) = self.warehouse.run(query, 1_000).await?;
        match page {
            Some(page) => Ok(lines(page)),
            None => Ok(lines(self.warehouse.page(&job, &Position::default(), 1_000).await?.unwrap())),
        }
    }

    async fn rows(&self) -> Vec<String> {
        self.ask(&everything()).await.unwrap()
    }

    async fn ids(&self) -> Vec<i64> {
        let id =
            |row: &String| serde_json::from_str::<serde_json::Value>(row).unwrap()["id"].as_i64().unwrap();
        self.rows().await.iter().map(id).collect()
    }
}

const RETRIES: usize = 3;

fn orders() -> TableId {
    TableId::new("staging", "orders")
}

fn sql(text: &str) -> Query {
    Query::new(text, Vec::new())
}

fn everything() -> Query {
    sql("SELECT * FROM `staging.orders`")
}

fn lines(page: Page) -> Vec<String> {
    let line = |row: Result<Row>| {
        let mut json = Vec::new();
        write_object(&page.summary.fields, &row.unwrap(), &mut json);
        String::from_utf8(json).unwrap()
    };
    page.rows.map(line).collect()
}

fn id() -> Field {
    Field::new("id", FieldType::Int64)
}

fn record(name: &str, fields: Vec<Field>) -> Field {
    Field { fields, ..Field::new(name, FieldType::Record) }
}

fn spec(fields: Vec<Field>) -> TableSpec {
    TableSpec { fields, layout: Layout::default() }
}

/// `id`, and a partition for each `day`.
fn by_day() -> TableSpec {
    let partitioning = Some(Partitioning::Time { field: Some("day".into()), unit: Granularity::Day });
    TableSpec {
        fields: vec![id(), Field::new("day", FieldType::Date)],
        layout: Layout { partitioning, ..Layout::default() },
    }
}

fn failure(state: JobState) -> Failure {
    match state {
        JobState::Failed(failure) => failure,
        other => panic!("the job is {other:?}"),
    }
}

fn kind<T: Debug>(result: Result<T>) -> ErrorKind {
    result.unwrap_err().kind
}

/// Loads `rows` into a scratch table, and gives the job that merges it into [`orders`] by `id`.
async fn merge_of(bench: &Bench, rows: &str) -> Merge {
    let mut load = bench.load(&[rows]).await;
    let (source, fields) = (TableId::new("staging", JobRef::fresh().id), load.fields.clone());
    load.fields = Merge::staged_fields(&fields);
    let load = Load { table: source.clone(), disposition: Disposition::Create { kms_key: None }, ..load };
    assert_eq!(bench.submit(load).await, JobState::Succeeded);
    let keys = MergeKeys { primary_key: vec!["id".into()], order_by: None, delete_marker: None };
    Merge { source, target: orders(), fields, keys, filter_on: None, versions: None }
}
