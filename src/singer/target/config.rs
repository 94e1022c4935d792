//! The config file of `target-bigquery`, and where it sends each stream.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::time::Duration;

use serde::Deserialize;

use crate::runtime;
use crate::schema::TableId;
use crate::singer::{OtherKeys, or_default, without_effect};

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Config {
    pub project_id: Option<String>,
    pub location: Option<String>,
    default_target_schema: Option<String>,
    // The Python tool's README has the second spelling, and its code the first.
    #[serde(alias = "default_target_schema_select_permission")]
    default_target_schema_select_permissions: Option<Grantees>,
    #[serde(deserialize_with = "or_default")]
    schema_mapping: BTreeMap<String, Mapping>,
    table_prefix: Option<String>,
    temp_schema: Option<String>,
    batch_size_rows: Option<NonZero<usize>>,
    batch_wait_limit_seconds: Option<f64>,
    #[serde(deserialize_with = "or_default")]
    pub(super) flush_all_streams: bool,
    parallelism: Option<i64>,
    #[serde(alias = "parallelism_max")]
    max_parallelism: Option<NonZero<usize>>,
    #[serde(deserialize_with = "or_default")]
    add_metadata_columns: bool,
    #[serde(deserialize_with = "or_default")]
    hard_delete: bool,
    #[serde(deserialize_with = "or_default")]
    hard_delete_mapping: BTreeMap<String, bool>,
    #[serde(deserialize_with = "or_default")]
    pub(super) data_flattening_max_level: usize,
    primary_key_required: Option<bool>,
    #[serde(deserialize_with = "or_default")]
    pub(super) append_only: bool,
    #[serde(deserialize_with = "or_default")]
    pub(super) validate_records: bool,
    #[serde(flatten)]
    other: OtherKeys,
}

#[derive(Debug, Deserialize)]
struct Mapping {
    target_schema: Option<String>,
    #[serde(alias = "target_schema_select_permission")]
    target_schema_select_permissions: Option<Grantees>,
    #[serde(flatten)]
    other: OtherKeys,
}

#[derive(Debug, Deserialize)]
#[serde(untagged, expecting = "select permissions must be an e-mail address, or a list of them")]
enum Grantees {
    One(String),
    Many(Vec<String>),
}

/// Where a stream goes, and who may read it there.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Route {
    pub table: TableId,
    pub readers: Vec<String>,
}

impl Config {
    /// Sends every stream to `dataset`, unless the config names a dataset itself.
    pub fn default_to(&mut self, dataset: &str) {
        if self.schema_mapping.is_empty() && given(&self.default_target_schema).is_none() {
            self.default_target_schema = Some(dataset.to_owned());
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings: Vec<_> = without_effect("", &self.other).collect();
        for (name, mapping) in &self.schema_mapping {
            warnings.extend(without_effect(&format!("schema_mapping.{name}."), &mapping.other));
        }
        if self.append_only && (self.hard_delete || self.hard_delete_mapping.values().any(|&on| on)) {
            warnings.push("the config key hard_delete deletes nothing under append_only".into());
        }
        warnings
    }

    pub(super) fn route(&self, stream: &str) -> Result<Route, String> {
        let parts: Vec<_> = stream.split('-').collect();
        let (source_schema, table) = match parts[..] {
            [schema, table] => (Some(schema), table.to_owned()),
            [_catalog, schema, ref rest @ ..] => (Some(schema), rest.join("_")),
            _ => (None, stream.to_owned()),
        };
        let name = format!("{}{table}", self.table_prefix.as_deref().unwrap_or_default());
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_").to_ascii_lowercase();
        if name.is_empty() {
            return Err("its name leaves no name for a table".into());
        }
        let mapping = source_schema.and_then(|schema| self.schema_mapping.get(schema));
        let dataset =
            mapping.and_then(|mapping| given(&mapping.target_schema)).or(given(&self.default_target_schema));
        let dataset = dataset
            .ok_or("schema_mapping gives it no dataset; add it there, or set default_target_schema")?;
        let own_readers = mapping.and_then(|mapping| mapping.target_schema_select_permissions.as_ref());
        let mut readers = match own_readers.or(self.default_target_schema_select_permissions.as_ref()) {
            Some(Grantees::One(reader)) => vec![reader.clone()],
            Some(Grantees::Many(readers)) => readers.clone(),
            None => Vec::new(),
        };
        readers.retain(|reader| !reader.is_empty());
        Ok(Route { table: TableId::new(dataset, name), readers })
    }

    pub(super) fn temp_dataset(&self) -> Option<&str> {
        given(&self.temp_schema)
    }

    pub(super) fn batch_rows(&self) -> usize {
        self.batch_size_rows.map_or(100_000, NonZero::get)
    }

    pub(super) fn batch_age(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.batch_wait_limit_seconds?).ok().filter(|age| !age.is_zero())
    }

    pub(super) fn loads_at_once(&self) -> usize {
        match self.parallelism.map(usize::try_from) {
            None | Some(Ok(0)) => self.max_parallelism.map_or(16, NonZero::get),
            Some(Ok(loads)) => loads,
            Some(Err(_negative)) => runtime::cores(),
        }
    }

    /// Unless the config says, keys are asked only of a SCHEMA that has `key_properties`.
    pub(super) fn needs_keys(&self, has_key_properties: bool) -> bool {
        self.primary_key_required.unwrap_or(has_key_properties) && !self.append_only
    }

    pub(super) fn deletes(&self, stream: &str) -> bool {
        self.hard_delete_mapping.get(stream).copied().unwrap_or(self.hard_delete) && !self.append_only
    }

    pub(super) fn adds_metadata(&self, stream: &str) -> bool {
        self.add_metadata_columns || self.hard_delete || self.hard_delete_mapping.get(stream) == Some(&true)
    }
}

fn given(name: &Option<String>) -> Option<&str> {
    name.as_deref().map(str::trim).filter(|name| !name.is_empty())
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn streams_go_where_the_python_target_sends_them() {
        let config: Config = from_value(json!({
            "default_target_schema": "raw",
            "default_target_schema_select_permissions": "all@example.com",
            "schema_mapping": {"hr": {"target_schema": "people", "target_schema_select_permissions": ["hr@example.com"]}},
        }))
        .unwrap();
        for (stream, table, reader) in [
            ("Order Lines", "raw.order_lines", "all@example.com"),
            ("hr", "raw.hr", "all@example.com"),
            ("hr-staff", "people.staff", "hr@example.com"),
            ("db-hr-pay-2024", "people.pay_2024", "hr@example.com"),
        ] {
            let route = config.route(stream).unwrap();
            assert_eq!((route.table.to_string(), route.readers), (table.into(), vec![reader.into()]));
        }
    }

    #[test]
    fn a_stream_that_the_mapping_lacks_is_not_sent_to_a_guess() {
        let mut config: Config =
            from_value(json!({"schema_mapping": {"hr": {"target_schema": "people"}}})).unwrap();
        config.default_to("staging");
        assert!(config.route("sales-orders").unwrap_err().contains("set default_target_schema"));
    }

    #[test]
    fn null_means_the_default_and_only_idle_keys_are_named() {
        let keys = json!({"hard_delete": null, "batch_size_rows": null, "unset": null, "use_partition_pruning": true});
        let config: Config = from_value(keys).unwrap();
        assert_eq!((config.batch_rows(), config.loads_at_once(), config.batch_age()), (100_000, 16, None));
        assert_eq!(config.warnings(), ["the config key use_partition_pruning has no effect"]);
    }
}
