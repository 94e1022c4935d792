//! Queries, their results, and extracts.

use std::time::Duration;

use async_trait::async_trait;
use backon::Retryable as _;
use google_cloud_bigquery_v2::model::{self, JobConfiguration, JobReference};
use google_cloud_gax::error::Error as CallError;

use super::client::segment;
use super::error::Purpose;
use super::{BigQuery, requests, rows, tables, unless};
use crate::schema::{FieldType, TableId};
use crate::warehouse::{
    Error, ErrorKind, Estimate, Extract, ExtractSource, JobRef, Page, Parameter, Position, Queries, Query,
    Result, quote,
};

/// How long BigQuery may hold a reply back for a job to end. Until the first reply the job has no
/// known id, so this is also the longest wait before it can be cancelled.
const HOLD: Duration = Duration::from_secs(5);

#[async_trait]
impl Queries for BigQuery {
    fn is_local(&self) -> bool {
        false
    }

    async fn run(&self, query: &Query, page_size: u32) -> Result<(JobRef, Option<Page>)> {
        self.run_in(None, query, page_size).await
    }

    async fn start(&self, id: &JobRef, query: &Query) -> Result<JobRef> {
        let configuration = requests::job(&self.project, query);
        if let Some(job) = unless(ErrorKind::Exists, self.insert_job(id, configuration).await)? {
            return named_job(job.job_reference);
        }
        // Outside the US and the EU a job is only found with its location, which its tables decide.
        let location = match id.location.clone() {
            None => self
                .dry_run(&Query { destination: None, ..query.clone() })
                .await?
                .job_reference
                .and_then(|job| job.location),
            known => known,
        };
        self.adopt(&JobRef { id: id.id.clone(), location }).await
    }

    async fn page(&self, job: &JobRef, at: &Position, size: u32) -> Result<Option<Page>> {
        let url = format!("{}/{}", self.queries_url(), segment(&job.id)?);
        let request = self.clients().await?.http.get(url);
        let request = request
            .query(&[("maxResults", size), ("timeoutMs", self.hold_ms())])
            .query(&[("formatOptions.useInt64Timestamp", true)])
            .query(&[("location", self.location_of(job)), ("pageToken", at.token.clone())])
            .query(&[("startIndex", (at.token.is_none() && at.row > 0).then_some(at.row))]);
        Ok(self.fetch(&Purpose::query(format!("get the result of job {job}")), request).await?.1)
    }

    async fn estimate(&self, query: &Query) -> Result<Estimate> {
        let statistics = self.dry_run(query).await?.statistics.unwrap_or_default();
        let of_query = statistics.query.unwrap_or_default();
        let bytes = of_query.total_bytes_processed.or(statistics.total_bytes_processed);
        Ok(Estimate {
            fields: tables::fields(of_query.schema.as_ref()),
            bytes_processed: Some(bytes.unwrap_or(0).unsigned_abs()),
        })
    }

    async fn cancel(&self, job: &JobRef) -> Result<()> {
        let request = self.clients().await?.jobs.cancel_job().set_project_id(&self.project);
        let request =
            request.set_job_id(segment(&job.id)?).set_location(self.location_of(job).unwrap_or_default());
        self.call(&Purpose::run(format!("cancel job {job}")), || request.clone().send()).await.map(drop)
    }

    async fn extract(&self, id: &str, extract: &Extract) -> Result<JobRef> {
        let (source, location) = match &extract.source {
            ExtractSource::Table(table) => (
                tables::reference(&self.project, table, None),
                tables::live(&self.get_table(table).await?).location,
            ),
            ExtractSource::Result(job) => {
                let query = self.get_job(job).await?.configuration.and_then(|job| job.query);
                let no_result =
                    || Error::new(ErrorKind::Invalid, format!("job {job} has no result to export"));
                (query.and_then(|query| query.destination_table).ok_or_else(no_result)?, job.location.clone())
            }
        };
        let id = JobRef { id: id.to_owned(), location };
        match unless(ErrorKind::Exists, self.insert_job(&id, requests::extract(source, extract)).await)? {
            Some(job) => named_job(job.job_reference),
            None => self.adopt(&id).await,
        }
    }

    async fn partitions(&self, table: &TableId) -> Result<Query> {
        let project = table.project.as_ref().map(|project| format!("{project}.")).unwrap_or_default();
        let sql = format!(
            "SELECT partition_id AS `partition`, total_rows AS `rows` FROM {}.INFORMATION_SCHEMA.PARTITIONS \
             WHERE table_name = @name ORDER BY SAFE_CAST(partition_id AS INT64), partition_id",
            quote(&(project + &table.dataset))
        );
        Ok(Query::new(sql, Parameter::scalar("name", FieldType::String, &table.name).into_iter().collect()))
    }
}

impl BigQuery {
    pub(super) async fn run_in(
        &self,
        location: Option<String>,
        query: &Query,
        page_size: u32,
    ) -> Result<(JobRef, Option<Page>)> {
        let fresh = JobRef::fresh();
        let Some(request) = requests::quick(query) else {
            return Ok((self.start(&fresh, query).await?, None));
        };
        // With an id, a request that is repeated after a lost reply changes no table twice.
        let request = request
            .set_request_id(fresh.id)
            .set_max_results(page_size)
            .set_timeout_ms(self.hold_ms())
            .set_location(location.unwrap_or_default());
        let request = self.clients().await?.http.post(self.queries_url()).json(&request);
        let (job, page) = self.fetch(&Purpose::query("run the query".into()), request).await?;
        Ok((named_job(job)?, page))
    }

    fn queries_url(&self) -> String {
        format!("{}/bigquery/v2/projects/{}/queries", self.access.endpoint, self.project)
    }

    fn hold_ms(&self) -> u32 {
        u32::try_from(HOLD.min(self.access.retry.timeout / 2).as_millis()).expect("it is a few seconds")
    }

    async fn fetch(
        &self,
        purpose: &Purpose,
        request: reqwest::RequestBuilder,
    ) -> Result<(Option<JobReference>, Option<Page>)> {
        let request = request.query(&[("prettyPrint", false)]);
        let attempt = || async {
            let request = request.try_clone().ok_or_else(|| CallError::ser("the endpoint is no URL"))?;
            rows::read(self.send(request).await?.body()).map_err(CallError::deser)
        };
        self.call(purpose, attempt).await
    }

    async fn dry_run(&self, query: &Query) -> Result<model::Job> {
        let configuration: JobConfiguration = requests::job(&self.project, query).set_dry_run(true);
        self.insert_job_for(&Purpose::query("check the query".into()), &JobRef::fresh(), configuration).await
    }

    /// Waits until a job that is known to exist can be found.
    async fn adopt(&self, id: &JobRef) -> Result<JobRef> {
        let find = (|| self.get_job(id)).retry(self.access.retry.backoff());
        named_job(find.when(|error| error.kind == ErrorKind::NotFound).await?.job_reference)
    }
}

fn named_job(reference: Option<JobReference>) -> Result<JobRef> {
    let job = reference.ok_or_else(|| Error::new(ErrorKind::Unavailable, "BigQuery's reply names no job"))?;
    Ok(JobRef { id: job.job_id, location: job.location.filter(|location| !location.is_empty()) })
}
