//! BigQuery, through its REST API.

mod access;
mod client;
mod datasets;
mod error;
mod jobs;
mod merge;
mod queries;
mod requests;
mod rows;
mod statements;
mod tables;
mod upload;

use async_trait::async_trait;
use google_cloud_bigquery_v2::model;
use google_cloud_gax::options::RequestOptionsBuilder as _;
use http::header::IF_MATCH;
use jiff::Timestamp;
use tokio::sync::OnceCell;

use self::client::{Clients, segment};
use self::error::Purpose;
pub use self::jobs::RANGE_ADVICE;
use super::check_atomic;
use super::count::{self, all_rows};
use super::{
    Disposition, Error, ErrorKind, Job, JobRef, JobState, LiveTable, Load, Merge, Query, Result, RowCount,
    SourceFormat, TableAccess, Warehouse,
};
use crate::google::Access;
use crate::schema::{Change, Layout, TableId, TableSpec};

/// The tables and jobs of one Google Cloud project.
#[derive(Debug)]
pub struct BigQuery {
    access: Access,
    project: String,
    /// Where new datasets are made, and where a job that names no location is looked for.
    location: Option<String>,
    clients: OnceCell<Clients>,
}

impl BigQuery {
    /// Makes no call.
    pub fn new(access: Access, project: String, location: Option<String>) -> Self {
        Self { access, project, location, clients: OnceCell::new() }
    }

    fn location_of(&self, job: &JobRef) -> Option<String> {
        job.location.clone().or_else(|| self.location.clone())
    }

    /// Without a location, BigQuery runs the job where its data is.
    fn job_reference(&self, job: &JobRef) -> model::JobReference {
        model::JobReference::new()
            .set_project_id(&self.project)
            .set_job_id(&job.id)
            .set_or_clear_location(job.location.clone())
    }

    fn project_of<'a>(&'a self, table: &'a TableId) -> Result<&'a str> {
        segment(table.project_or(&self.project))
    }

    async fn get_table(&self, id: &TableId) -> Result<model::Table> {
        let request = self.clients().await?.tables.get_table().set_project_id(self.project_of(id)?);
        let request = request.set_dataset_id(segment(&id.dataset)?).set_table_id(segment(&id.name)?);
        self.call(&Purpose::read(format!("read table {id}")), || request.clone().send()).await
    }

    async fn insert_table(&self, id: &TableId, table: model::Table) -> Result<()> {
        let request = self.clients().await?.tables.insert_table().set_project_id(self.project_of(id)?);
        let request = request.set_dataset_id(segment(&id.dataset)?).set_table(table);
        self.call(&Purpose::edit(format!("create table {id}")), || request.clone().send()).await.map(drop)
    }

    async fn patch_table(&self, id: &TableId, etag: Option<&str>, patch: model::Table) -> Result<()> {
        let request = self.clients().await?.tables.patch_table().set_project_id(self.project_of(id)?);
        let request = request.set_dataset_id(segment(&id.dataset)?).set_table_id(segment(&id.name)?);
        let mut request = request.set_table(patch);
        if let Some(etag) = etag {
            request = request.with_custom_header(IF_MATCH, client::header(etag)?);
        }
        self.call(&Purpose::edit(format!("alter table {id}")), || request.clone().send()).await.map(drop)
    }

    async fn insert_job(&self, id: &JobRef, configuration: model::JobConfiguration) -> Result<model::Job> {
        self.insert_job_for(&Purpose::run(format!("start job {}", id.id)), id, configuration).await
    }

    async fn insert_job_for(
        &self,
        purpose: &Purpose,
        id: &JobRef,
        configuration: model::JobConfiguration,
    ) -> Result<model::Job> {
        let job =
            model::Job::new().set_job_reference(self.job_reference(id)).set_configuration(configuration);
        let request = self.clients().await?.jobs.insert_job().set_project_id(&self.project).set_job(job);
        self.call(purpose, || request.clone().send()).await
    }

    /// Looks at the staged keys first, so that the merge reads only the part of the table that can have them.
    async fn key_ranges<'a>(&self, id: &JobRef, job: &'a Merge) -> Result<Vec<merge::KeyRange<'a>>> {
        let query = merge::range_query(&self.project, job);
        let rows =
            match async { all_rows(self, self.run_in(id.location.clone(), &query, 1).await?).await }.await {
                // The merge is right without the ranges, and its own job tells what is wrong.
                Err(error) if error.kind != ErrorKind::Unavailable => Vec::new(),
                rows => rows?,
            };
        Ok(merge::key_ranges(job, rows.first()))
    }

    /// The table's settings, if `load` replaces one of its partitions by `WRITE_TRUNCATE`. Only that is
    /// documented for a partition. It may drop row access policies, so the table must be known to have none.
    async fn truncated_table(&self, load: &Load) -> Result<Option<Layout>> {
        if !matches!(load.disposition, Disposition::Replace { partition: Some(_) })
            || unless(ErrorKind::Denied, self.has_row_policies(&load.table).await)? != Some(false)
        {
            return Ok(None);
        }
        Ok(Some(tables::live(&self.get_table(&load.table).await?).spec.layout))
    }

    async fn get_job(&self, id: &JobRef) -> Result<model::Job> {
        let request = self.clients().await?.jobs.get_job().set_project_id(&self.project);
        let request =
            request.set_job_id(segment(&id.id)?).set_location(self.location_of(id).unwrap_or_default());
        self.call(&Purpose::watch(format!("read job {}", id.id)), || request.clone().send()).await
    }
}

#[async_trait]
impl Warehouse for BigQuery {
    fn reads(&self, _: SourceFormat) -> bool {
        true
    }

    fn copies_over_any_layout(&self) -> bool {
        false
    }

    async fn table(&self, id: &TableId) -> Result<Option<LiveTable>> {
        Ok(unless(ErrorKind::NotFound, self.get_table(id).await)?.as_ref().map(tables::live))
    }

    async fn create_dataset(&self, name: &str, beside: &TableId) -> Result<()> {
        self.create_dataset_beside(name, beside).await
    }

    async fn grant_read(&self, dataset: &str, grantees: &[String]) -> Result<()> {
        for grantee in grantees {
            self.add_reader(dataset, grantee).await?;
        }
        Ok(())
    }

    async fn create_table(&self, id: &TableId, spec: &TableSpec) -> Result<()> {
        let table = tables::new(&self.project, id, spec, Timestamp::now());
        // The table comes first, so that an account that may not create datasets never tries to.
        if unless(ErrorKind::NotFound, self.insert_table(id, table.clone()).await)?.is_none() {
            self.insert_dataset(self.project_of(id)?, &id.dataset, self.location.as_deref()).await?;
            self.insert_table(id, table).await?;
        }
        Ok(())
    }

    async fn alter_table(&self, id: &TableId, etag: &str, changes: &[Change]) -> Result<()> {
        // A patch must repeat the whole schema, with the attributes that a `TableSpec` does not hold.
        let table = self.get_table(id).await?;
        if table.etag != etag {
            return Err(Error::new(ErrorKind::Changed, format!("table {id} has changed since it was read")));
        }
        self.patch_table(id, Some(etag), tables::patch(table, changes)).await
    }

    async fn expire_table(&self, id: &TableId, when: Timestamp) -> Result<()> {
        let patch = model::Table::new().set_expiration_time(when.as_millisecond());
        unless(ErrorKind::NotFound, self.patch_table(id, None, patch).await).map(drop)
    }

    async fn drop_table(&self, id: &TableId) -> Result<()> {
        let request = self.clients().await?.tables.delete_table().set_project_id(self.project_of(id)?);
        let request = request.set_dataset_id(segment(&id.dataset)?).set_table_id(segment(&id.name)?);
        let dropped = self.call(&Purpose::edit(format!("drop table {id}")), || request.clone().send()).await;
        unless(ErrorKind::NotFound, dropped).map(drop)
    }

    async fn count_rows(&self, id: &TableId, live: &LiveTable, by: &[&str]) -> Result<Vec<RowCount>> {
        let query = count::count_query(id, by, live.spec.layout.required_filter().as_ref());
        count::counts(
            all_rows(self, self.run_in(live.location.clone(), &query, count::PAGE_SIZE).await?).await?,
        )
    }

    async fn access(&self, id: &TableId) -> Result<TableAccess> {
        self.read_access(id).await
    }

    async fn set_access(&self, id: &TableId, bindings: &serde_json::Value) -> Result<()> {
        self.write_bindings(id, bindings).await
    }

    async fn submit(&self, id: &JobRef, job: &Job) -> Result<JobState> {
        let project = &self.project;
        let configuration = match job {
            Job::Load(load) => jobs::load(project, load, self.truncated_table(load).await?.as_ref()),
            Job::Copy { source, target, kms_key } => jobs::copy(project, source, target, kms_key.as_deref()),
            Job::Merge(job) => {
                requests::job(project, &merge::apply(project, job, &self.key_ranges(id, job).await?))
            }
            Job::RaiseVersions(job, versions) => requests::job(
                project,
                &merge::raise_versions(project, job, versions, &self.key_ranges(id, job).await?),
            ),
            Job::Supersede(job) => requests::job(project, &statements::supersede(project, job)),
            Job::Delete(job) => requests::job(project, &statements::delete(project, job)),
            Job::Drop(table) => requests::job(project, &statements::drop_table(project, table)),
            Job::Statement(query) => requests::job(project, check_atomic(&query.sql).map(|()| query)?),
            Job::Fence => requests::job(project, &Query::new(jobs::fence(), Vec::new())),
        };
        let started = match job {
            Job::Load(load) if jobs::is_upload(load) => {
                Box::pin(self.upload(id, configuration, load)).await?
            }
            _ => Box::pin(self.insert_job(id, configuration)).await?,
        };
        Ok(jobs::state(&started))
    }

    async fn job(&self, id: &JobRef) -> Result<Option<JobState>> {
        Ok(unless(ErrorKind::NotFound, self.get_job(id).await)?.as_ref().map(jobs::state))
    }
}

/// Turns an error of the `expected` kind into `None`.
fn unless<T>(expected: ErrorKind, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind == expected => Ok(None),
        other => other.map(Some),
    }
}
