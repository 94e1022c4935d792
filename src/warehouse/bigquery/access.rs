//! Who may read a table, beyond what its dataset allows. Google's client lacks the IAM calls.

use google_cloud_gax::error::Error as CallError;
use serde_json::{Value, json};

use super::BigQuery;
use super::client::segment;
use super::error::Purpose;
use crate::schema::TableId;
use crate::warehouse::{Result, TableAccess};

impl BigQuery {
    pub(super) async fn read_access(&self, id: &TableId) -> Result<TableAccess> {
        let (http, url) = (&self.clients().await?.http, self.table_url(id)?);
        let purpose = Purpose::edit(format!("read who has access to table {id}"));
        let options = json!({"options": {"requestedPolicyVersion": 1}});
        let mut policy =
            self.json(&purpose, || http.post(format!("{url}:getIamPolicy")).json(&options)).await?;
        Ok(TableAccess {
            bindings: policy.get_mut("bindings").map(Value::take).filter(is_filled),
            has_row_policies: self.has_row_policies(id).await?,
        })
    }

    pub(super) async fn has_row_policies(&self, id: &TableId) -> Result<bool> {
        let (http, url) = (&self.clients().await?.http, self.table_url(id)?);
        let purpose = Purpose::share(format!("list the row access policies of table {id}"));
        let reply = self.json(&purpose, || http.get(format!("{url}/rowAccessPolicies"))).await?;
        Ok(is_filled(&reply["rowAccessPolicies"]))
    }

    pub(super) async fn write_bindings(&self, id: &TableId, bindings: &Value) -> Result<()> {
        let (http, url) = (&self.clients().await?.http, self.table_url(id)?);
        let purpose = Purpose::share(format!("grant access to table {id}"));
        let body = json!({"policy": {"bindings": bindings}});
        self.json(&purpose, || http.post(format!("{url}:setIamPolicy")).json(&body)).await.map(drop)
    }

    fn table_url(&self, id: &TableId) -> Result<String> {
        let (dataset, table) = (segment(&id.dataset)?, segment(&id.name)?);
        Ok(format!(
            "{}/bigquery/v2/projects/{}/datasets/{dataset}/tables/{table}",
            self.access.endpoint,
            self.project_of(id)?
        ))
    }

    async fn json(&self, purpose: &Purpose, request: impl Fn() -> reqwest::RequestBuilder) -> Result<Value> {
        let attempt =
            || async { serde_json::from_slice(self.send(request()).await?.body()).map_err(CallError::deser) };
        self.call(purpose, attempt).await
    }
}

fn is_filled(list: &Value) -> bool {
    list.as_array().is_some_and(|list| !list.is_empty())
}
