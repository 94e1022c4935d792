//! Tables and columns, to and from the form that the API gives them.

use google_cloud_bigquery_v2::model::table_field_schema::{FieldElementType, PolicyTagList, RoundingMode};
use google_cloud_bigquery_v2::model::{
    Clustering, EncryptionConfiguration, RangePartitioning, Table, TableFieldSchema, TableReference,
    TableSchema, TimePartitioning, range_partitioning,
};
use jiff::Timestamp;

use crate::schema::{
    Change, Field, FieldType, Granularity, Layout, Mode, Partitioning, Rounding, TableId, TableSpec,
};
use crate::warehouse::LiveTable;

const UNITS: [(Granularity, &str); 4] = [
    (Granularity::Hour, "HOUR"),
    (Granularity::Day, "DAY"),
    (Granularity::Month, "MONTH"),
    (Granularity::Year, "YEAR"),
];

/// Names a table, or one of its partitions.
pub fn reference(project: &str, id: &TableId, partition: Option<&str>) -> TableReference {
    let name = partition.map_or_else(|| id.name.clone(), |partition| format!("{}${partition}", id.name));
    TableReference::new()
        .set_project_id(id.project_or(project))
        .set_dataset_id(&id.dataset)
        .set_table_id(name)
}

pub fn new(project: &str, id: &TableId, spec: &TableSpec, now: Timestamp) -> Table {
    let layout = &spec.layout;
    let expires = layout.table_expiry_ms.map(|life| now.as_millisecond().saturating_add(life));
    let mut table = Table::new()
        .set_table_reference(reference(project, id, None))
        .set_schema(schema(&spec.fields))
        .set_or_clear_expiration_time(expires)
        .set_or_clear_encryption_configuration(layout.kms_key.as_deref().map(encryption));
    (table.time_partitioning, table.range_partitioning) = partitioning(layout.partitioning.as_ref());
    apply_settings(&mut table, layout);
    table
}

/// The patch that makes `changes` to `live`. It holds only what changes, and for that all there is.
pub fn patch(live: Table, changes: &[Change]) -> Table {
    let mut patch = Table::new();
    let mut schema = live.schema.unwrap_or_default();
    for change in changes {
        match change {
            Change::Add { parent, field } if parent.is_empty() => schema.fields.push(column(field)),
            Change::Add { parent, field } => {
                if let Some(record) = descend(&mut schema.fields, parent) {
                    record.fields.push(column(field));
                }
            }
            Change::Relax { path } => {
                if let Some(column) = descend(&mut schema.fields, path) {
                    column.mode = Mode::Nullable.name().into();
                }
            }
            Change::Tag { path, tags } => {
                if let Some(column) = descend(&mut schema.fields, path) {
                    column.policy_tags = Some(PolicyTagList::new().set_names(tags));
                }
            }
            Change::Settings(layout) => {
                if layout.partition_expiry_ms.is_some() {
                    // Not a copy, which would bring along an old form of the partition filter setting.
                    patch.time_partitioning = live.time_partitioning.as_ref().map(|time| {
                        TimePartitioning::new().set_type(&time.r#type).set_or_clear_field(time.field.clone())
                    });
                }
                if !layout.labels.is_empty() && patch.labels.is_empty() {
                    patch.labels.clone_from(&live.labels);
                }
                apply_settings(&mut patch, layout);
            }
        }
    }
    let alters_columns = changes.iter().any(|change| !matches!(change, Change::Settings(_)));
    patch.set_or_clear_schema(alters_columns.then_some(schema))
}

fn descend<'a>(columns: &'a mut [TableFieldSchema], path: &[String]) -> Option<&'a mut TableFieldSchema> {
    let (first, rest) = path.split_first()?;
    let column = columns.iter_mut().find(|column| column.name.to_lowercase() == first.to_lowercase())?;
    if rest.is_empty() { Some(column) } else { descend(&mut column.fields, rest) }
}

fn apply_settings(table: &mut Table, layout: &Layout) {
    if let (Some(partitioning), Some(expiry)) = (&mut table.time_partitioning, layout.partition_expiry_ms) {
        partitioning.expiration_ms = Some(expiry);
    }
    if !layout.cluster_by.is_empty() {
        table.clustering = Some(Clustering::new().set_fields(&layout.cluster_by));
    }
    table.require_partition_filter = layout.require_partition_filter.or(table.require_partition_filter);
    table.description = layout.description.clone().or(table.description.take());
    table.labels.extend(layout.labels.clone());
}

pub fn encryption(key: &str) -> EncryptionConfiguration {
    EncryptionConfiguration::new().set_kms_key_name(key)
}

/// The API has a setting for each kind of partitioning; at most one is set.
pub fn partitioning(wanted: Option<&Partitioning>) -> (Option<TimePartitioning>, Option<RangePartitioning>) {
    match wanted {
        None => (None, None),
        Some(Partitioning::Time { field, unit }) => {
            let (_, name) = UNITS.iter().find(|(known, _)| known == unit).expect("every unit is listed");
            (Some(TimePartitioning::new().set_type(*name).set_or_clear_field(field.clone())), None)
        }
        Some(Partitioning::Range { field, start, end, interval }) => {
            let range = range_partitioning::Range::new()
                .set_start(start.to_string())
                .set_end(end.to_string())
                .set_interval(interval.to_string());
            (None, Some(RangePartitioning::new().set_field(field).set_range(range)))
        }
    }
}

pub fn schema(fields: &[Field]) -> TableSchema {
    TableSchema::new().set_fields(fields.iter().map(column))
}

fn column(field: &Field) -> TableFieldSchema {
    let tags = (!field.policy_tags.is_empty()).then(|| PolicyTagList::new().set_names(&field.policy_tags));
    let element = field.range_element.map(|kind| FieldElementType::new().set_type(kind.name()));
    TableFieldSchema::new()
        .set_name(&field.name)
        .set_type(field.kind.name())
        .set_mode(field.mode.name())
        .set_fields(field.fields.iter().map(column))
        .set_or_clear_range_element_type(element)
        .set_or_clear_description(field.description.clone())
        .set_max_length(field.max_length.map_or(0, |length| i64::try_from(length).unwrap_or(i64::MAX)))
        .set_precision(field.precision.unwrap_or(0))
        .set_scale(field.scale.unwrap_or(0))
        .set_rounding_mode(match field.rounding {
            None => RoundingMode::Unspecified,
            Some(Rounding::RoundHalfAwayFromZero) => RoundingMode::RoundHalfAwayFromZero,
            Some(Rounding::RoundHalfEven) => RoundingMode::RoundHalfEven,
        })
        .set_or_clear_collation(field.collation.clone())
        .set_or_clear_default_value_expression(field.default_expression.clone())
        .set_or_clear_policy_tags(tags)
}

pub fn live(table: &Table) -> LiveTable {
    let layout = Layout {
        partitioning: live_partitioning(table),
        partition_expiry_ms: table.time_partitioning.as_ref().and_then(|time| time.expiration_ms),
        table_expiry_ms: None,
        require_partition_filter: table.require_partition_filter,
        cluster_by: table.clustering.as_ref().map(|by| by.fields.clone()).unwrap_or_default(),
        description: table.description.clone(),
        labels: table.labels.clone().into_iter().collect(),
        kms_key: table.encryption_configuration.as_ref().and_then(key_name),
    };
    LiveTable {
        spec: TableSpec { fields: fields(table.schema.as_ref()), layout },
        etag: table.etag.clone(),
        location: Some(table.location.clone()).filter(|location| !location.is_empty()),
    }
}

/// BigQuery may report the version of the key that is in use, which is no part of the key's name.
fn key_name(encryption: &EncryptionConfiguration) -> Option<String> {
    encryption.kms_key_name.as_ref()?.split("/cryptoKeyVersions/").next().map(str::to_owned)
}

fn live_partitioning(table: &Table) -> Option<Partitioning> {
    if let Some(time) = &table.time_partitioning {
        let unit =
            UNITS.iter().find(|(_, name)| *name == time.r#type).map_or(Granularity::Day, |&(unit, _)| unit);
        return Some(Partitioning::Time { field: time.field.clone().filter(|name| !name.is_empty()), unit });
    }
    let by = table.range_partitioning.as_ref()?;
    let range = by.range.as_ref()?;
    Some(Partitioning::Range {
        field: by.field.clone(),
        start: range.start.parse().ok()?,
        end: range.end.parse().ok()?,
        interval: range.interval.parse().ok()?,
    })
}

pub fn fields(schema: Option<&TableSchema>) -> Vec<Field> {
    schema.iter().flat_map(|schema| &schema.fields).map(field).collect()
}

fn field(column: &TableFieldSchema) -> Field {
    let positive = |number: i64| u8::try_from(number).ok().filter(|&number| number > 0);
    let modes = [Mode::Required, Mode::Repeated];
    Field {
        name: column.name.clone(),
        // The API sends the values of every scalar type as text, so a newer type can pass for STRING.
        kind: FieldType::parse(&column.r#type).unwrap_or(FieldType::String),
        mode: modes
            .into_iter()
            .find(|mode| column.mode.eq_ignore_ascii_case(mode.name()))
            .unwrap_or_default(),
        fields: column.fields.iter().map(field).collect(),
        range_element: column
            .range_element_type
            .as_ref()
            .and_then(|element| FieldType::parse(&element.r#type)),
        description: column.description.clone(),
        max_length: u64::try_from(column.max_length).ok().filter(|&length| length > 0),
        precision: positive(column.precision),
        scale: positive(column.scale),
        rounding: match column.rounding_mode {
            RoundingMode::RoundHalfAwayFromZero => Some(Rounding::RoundHalfAwayFromZero),
            RoundingMode::RoundHalfEven => Some(Rounding::RoundHalfEven),
            _ => None,
        },
        collation: column.collation.clone(),
        default_expression: column.default_value_expression.clone(),
        policy_tags: column.policy_tags.as_ref().map(|tags| tags.names.clone()).unwrap_or_default(),
    }
}
