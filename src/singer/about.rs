//! What `--about` tells an orchestrator, in the form of the Singer SDK.

use serde_json::{Map, Value, json};

/// A config key, its JSON type, and what it does.
type Setting = (&'static str, &'static str, &'static str);

const PROJECT: [Setting; 2] = [
    ("project_id", "string", "The Google Cloud project. Without one, the tables are local."),
    ("location", "string", "Where new datasets are created."),
];

const TARGET: &[Setting] = &[
    ("default_target_schema", "string", "The dataset."),
    ("default_target_schema_select_permissions", "string", "An address that may read the dataset."),
    ("schema_mapping", "object", "The dataset and its readers for each source schema."),
    ("table_prefix", "string", "Goes before each table's name."),
    ("temp_schema", "string", "The dataset of a merge's temporary table."),
    ("batch_size_rows", "integer", "Records of one stream in a batch."),
    ("batch_wait_limit_seconds", "number", "Loads a batch at this age."),
    ("flush_all_streams", "boolean", "Loads every stream when one is due."),
    ("parallelism", "integer", "Streams that load at once."),
    ("max_parallelism", "integer", "Streams that load at once if parallelism is 0."),
    ("primary_key_required", "boolean", "Refuses a stream that has no keys."),
    ("append_only", "boolean", "Appends in place of merging."),
    ("data_flattening_max_level", "integer", "Members of objects this deep become columns."),
    ("add_metadata_columns", "boolean", "Adds the _sdc_ columns."),
    ("hard_delete", "boolean", "Deletes the rows that the tap marks as deleted."),
    ("hard_delete_mapping", "object", "hard_delete for single streams."),
    ("validate_records", "boolean", "Checks each record against its JSON Schema."),
];

const TAP: &[Setting] = &[
    ("streams", "array", "The name, table, columns, filters and datetime_key of each stream."),
    ("start_datetime", "string", "The first time to read."),
    ("end_datetime", "string", "The time to stop before."),
    ("limit", "integer", "New rows of a stream in one run."),
    ("start_always_inclusive", "boolean", "Always sends the rows of the bookmark's time again."),
];

pub fn target() -> Value {
    let capabilities = ["about", "activate-version", "hard-delete", "schema-flattening", "validate-records"];
    about("target-bigquery", "Loads Singer streams into BigQuery", &capabilities, TARGET, &[])
}

pub fn tap() -> Value {
    let capabilities = ["about", "catalog", "discover", "state"];
    about(
        "tap-bigquery",
        "Reads BigQuery tables as Singer streams",
        &capabilities,
        TAP,
        &["streams", "start_datetime"],
    )
}

fn about(
    name: &str,
    description: &str,
    capabilities: &[&str],
    settings: &[Setting],
    required: &[&str],
) -> Value {
    let property =
        |&(key, kind, about): &Setting| (key.into(), json!({"type": [kind, "null"], "description": about}));
    let properties: Map<_, _> = PROJECT.iter().chain(settings).map(property).collect();
    json!({
        "name": name,
        "description": description,
        "version": env!("CARGO_PKG_VERSION"),
        "capabilities": capabilities,
        "settings": {"type": "object", "properties": properties, "required": required},
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_target_reads_every_setting_that_it_tells_of() {
        let example = |kind| match kind {
            "string" => json!("x"),
            "boolean" => json!(false),
            "object" => json!({}),
            _ => json!(1),
        };
        let config = PROJECT.iter().chain(TARGET).map(|&(key, kind, _)| (key, example(kind))).collect();
        let config: crate::singer::target::Config = serde_json::from_value(config).unwrap();
        assert_eq!(config.warnings(), [""; 0]);
    }
}
