//! Creating datasets and letting people read them.

use backon::Retryable as _;
use google_cloud_bigquery_v2::model::{Access, Dataset, DatasetReference};
use google_cloud_gax::options::RequestOptionsBuilder as _;
use http::header::IF_MATCH;

use super::client::{header, segment};
use super::error::Purpose;
use super::{BigQuery, unless};
use crate::schema::TableId;
use crate::warehouse::{Error, ErrorKind, Result};

/// The version of access lists that shows conditions. Writing an older one back would lose them.
const ACCESS_POLICY_VERSION: i32 = 3;

impl BigQuery {
    /// Finding that the dataset exists is no error.
    pub(super) async fn insert_dataset(
        &self,
        project: &str,
        name: &str,
        location: Option<&str>,
    ) -> Result<()> {
        let reference = DatasetReference::new().set_project_id(project).set_dataset_id(name);
        let dataset =
            Dataset::new().set_dataset_reference(reference).set_location(location.unwrap_or_default());
        let request = self.clients().await?.datasets.insert_dataset();
        let request = request.set_project_id(project).set_dataset(dataset);
        let purpose = Purpose::create_dataset(format!("create dataset {name}"));
        unless(ErrorKind::Exists, self.call(&purpose, || request.clone().send()).await).map(drop)
    }

    async fn dataset_location(&self, project: &str, name: &str) -> Result<String> {
        let request = self.clients().await?.datasets.get_dataset().set_project_id(project);
        let request = request.set_dataset_id(segment(name)?);
        Ok(self
            .call(&Purpose::read(format!("read dataset {name}")), || request.clone().send())
            .await?
            .location)
    }

    pub(super) async fn create_dataset_beside(&self, name: &str, table: &TableId) -> Result<()> {
        let project = self.project_of(table)?;
        let location = self.dataset_location(project, &table.dataset).await?;
        match unless(ErrorKind::NotFound, self.dataset_location(project, name).await)? {
            None => self.insert_dataset(project, name, Some(&location)).await,
            Some(found) if found.eq_ignore_ascii_case(&location) => Ok(()),
            Some(found) => {
                let message = format!(
                    "dataset {name} is in {found} and table {table} in {location}, and no statement can use both; \
                     name another dataset"
                );
                Err(Error::new(ErrorKind::Invalid, message))
            }
        }
    }

    pub(super) async fn add_reader(&self, dataset: &str, grantee: &str) -> Result<()> {
        let reader = Access::new().set_role("READER");
        let group = |email: &str| reader.clone().set_group_by_email(email);
        let user = |email: &str| reader.clone().set_user_by_email(email);
        match grantee.split_once(':') {
            Some(("group", email)) => self.add_access(dataset, &group(email)).await,
            Some(("user" | "serviceAccount", email)) => self.add_access(dataset, &user(email)).await,
            // An address does not tell what it belongs to, but BigQuery refuses the wrong guess.
            _ => match self.add_access(dataset, &group(grantee)).await {
                Err(error) if error.kind == ErrorKind::Invalid => {
                    self.add_access(dataset, &user(grantee)).await
                }
                other => other,
            },
        }
    }

    async fn add_access(&self, dataset: &str, entry: &Access) -> Result<()> {
        let attempt = || self.try_add_access(dataset, entry);
        attempt.retry(self.access.retry.backoff()).when(|error| error.kind == ErrorKind::Changed).await
    }

    async fn try_add_access(&self, name: &str, entry: &Access) -> Result<()> {
        let purpose = Purpose::share(format!("let {} read dataset {name}", email(entry)));
        let datasets = &self.clients().await?.datasets;
        let get = datasets.get_dataset().set_project_id(&self.project).set_dataset_id(segment(name)?);
        let get = get.set_access_policy_version(ACCESS_POLICY_VERSION);
        let Dataset { mut access, etag, .. } = self.call(&purpose, || get.clone().send()).await?;

        let reads =
            |held: &Access| ["READER", "WRITER", "OWNER"].contains(&&*held.role) && held.condition.is_none();
        if access.iter().any(|held| reads(held) && email(held).eq_ignore_ascii_case(email(entry))) {
            return Ok(());
        }
        access.push(entry.clone());
        let patch = datasets.patch_dataset().set_project_id(&self.project).set_dataset_id(name);
        let patch = patch
            .set_access_policy_version(ACCESS_POLICY_VERSION)
            .set_dataset(Dataset::new().set_access(access));
        let patch = patch.with_custom_header(IF_MATCH, header(&etag)?);
        self.call(&purpose, || patch.clone().send()).await.map(drop)
    }
}

fn email(entry: &Access) -> &str {
    if entry.group_by_email.is_empty() { &entry.user_by_email } else { &entry.group_by_email }
}
