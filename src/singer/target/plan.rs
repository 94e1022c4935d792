//! What a SCHEMA message comes to: a table, and the way from a record to a line for the converter.

use std::collections::HashMap;

use serde_json::{Map, Value};

use super::Config;
use super::message::{Declaration, Record, for_each_member};
use super::validate::Validator;
use crate::config::{Column, Fill, Format, OnTypeChange, Table, UnknownFields, Write};
use crate::schema::{Field, FieldType, MergeKeys, Mode, TableId};
use crate::singer::json_schema::{self, column_name};

pub const DELETED_AT: &str = "_sdc_deleted_at";
pub const TABLE_VERSION: &str = "_sdc_table_version";
const EXTRACTED_AT: &str = "_sdc_extracted_at";
const BATCHED_AT: &str = "_sdc_batched_at";

/// The length from which the Python tool abbreviates a flattened name.
const LONG_NAME: usize = 255;
const MOST_CLUSTERING_COLUMNS: usize = 4;
const NUMERIC_PLACES: i64 = 9;

#[derive(Debug)]
pub struct StreamTable {
    pub table: Table,
    slots: Slots,
    keys: Vec<String>,
    has_metadata: bool,
    validator: Option<Validator>,
}

type Slots = HashMap<String, Slot>;

/// Where the value of a property goes.
#[derive(Debug)]
enum Slot {
    Column {
        name: String,
        kind: FieldType,
        key: Option<usize>,
    },
    Flattened(Slots),
    /// A metadata column of the same name takes its place.
    Replaced,
}

/// What writing one line has come across.
struct Line<'a> {
    text: &'a mut Vec<u8>,
    keys_found: Vec<bool>,
    losses: Losses,
}

/// What a record does not keep on its way into the table.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Losses {
    /// A property that the schema lacks.
    pub undeclared: Option<String>,
    /// A column whose value has more places than a NUMERIC.
    pub rounded: Option<String>,
}

impl StreamTable {
    pub fn new(config: &Config, stream: &str, id: TableId, declared: &Declaration) -> Result<Self, String> {
        if config.needs_keys(declared.keys.is_some()) && declared.keys.as_ref().is_none_or(Vec::is_empty) {
            return Err(
                "key_properties is empty; to append its rows, set primary_key_required to false".into()
            );
        }
        let has_metadata = config.adds_metadata(stream);
        let mut properties = declared.schema["properties"].as_object().cloned().unwrap_or_default();
        let mut columns = Vec::new();
        if has_metadata {
            let stamp = |name| Column::from(Field::new(name, FieldType::Timestamp));
            columns.push(stamp(EXTRACTED_AT));
            columns.push(Column { fill: Fill::LoadedAt, ..stamp(BATCHED_AT) });
            columns.push(Field::new(TABLE_VERSION, FieldType::Int64).into());
            properties.retain(|name, _| columns.iter().all(|column| column.field.name != *name));
            properties
                .insert(DELETED_AT.into(), serde_json::json!({"type": "string", "format": "date-time"}));
        }
        let replaced: Vec<_> =
            columns.iter().map(|column| (column.field.name.clone(), Slot::Replaced)).collect();
        let keys: Vec<_> = declared.keys.iter().flatten().map(|key| column_name(key)).collect();
        let mut slots = flatten(&properties, &[], config.data_flattening_max_level, &keys, &mut columns)?;
        slots.extend(replaced);
        columns.sort_by(|one, other| one.field.name.cmp(&other.field.name));
        json_schema::check_names(&columns)?;
        if columns.is_empty() {
            return Err("its schema has no properties".into());
        }

        let mut table = Table::new(id, columns);
        // The one format in which an object or array may go into a STRING column, as its JSON.
        table.format = Format::Frame;
        table.encoding = Some(encoding_rs::UTF_8);
        table.unknown_fields = UnknownFields::Ignore;
        table.on_type_change = OnTypeChange::Version;
        table.scratch_dataset = config.temp_dataset().map(str::to_owned);
        let merges = !keys.is_empty() && !config.append_only;
        table.layout.cluster_by = clustering(&table.spec().fields, &keys, merges)?;
        if merges {
            let delete_marker = config.deletes(stream).then(|| DELETED_AT.into());
            table.write =
                Write::Merge(MergeKeys { primary_key: keys.clone(), order_by: None, delete_marker });
        }
        let validator = config.validate_records.then(|| Validator::new(&declared.schema)).transpose()?;
        Ok(Self { table, slots, keys, has_metadata, validator })
    }

    /// Appends a record as a line of JSON whose keys are the columns' names.
    pub fn write(&self, record: &Record, text: &mut Vec<u8>) -> Result<Losses, String> {
        if !record.values.starts_with(b"{") {
            return Err("`record` must be an object".into());
        }
        self.validator.iter().try_for_each(|validator| validator.check_record(record.values))?;
        text.push(b'{');
        let mut line = Line { text, keys_found: vec![false; self.keys.len()], losses: Losses::default() };
        line.object(&self.slots, record.values)?;
        if let Some(missing) = line.keys_found.iter().position(|found| !found) {
            return Err(format!("the record lacks its key {}", self.keys[missing]));
        }
        if self.has_metadata {
            match record.time_extracted {
                Some(time) => line.member(EXTRACTED_AT, time),
                None => line.member(EXTRACTED_AT, format!("\"{:.6}\"", jiff::Timestamp::now()).as_bytes()),
            }
            line.member(TABLE_VERSION, record.version.unwrap_or(b"null"));
        }
        line.text.extend(b"}\n");
        Ok(line.losses)
    }
}

impl Line<'_> {
    fn object(&mut self, slots: &Slots, object: &[u8]) -> Result<(), String> {
        for_each_member(object, |property, json| {
            match slots.get(property) {
                Some(Slot::Column { name, kind, key }) => {
                    self.scalar(name, *kind, json);
                    key.iter().for_each(|&key| self.keys_found[key] = true);
                }
                Some(Slot::Flattened(inner)) if json.starts_with(b"{") => self.object(inner, json)?,
                Some(Slot::Flattened(_)) if json != b"null" => {
                    let value = String::from_utf8_lossy(json);
                    return Err(format!(
                        "{property} is {value:.60}, and its schema says that it is an object"
                    ));
                }
                Some(Slot::Flattened(_) | Slot::Replaced) => {}
                None => drop(self.losses.undeclared.get_or_insert_with(|| property.to_owned())),
            }
            Ok(())
        })
    }

    fn scalar(&mut self, name: &str, kind: FieldType, json: &[u8]) {
        match kind {
            // JSON Schema's `time` has an offset, and BigQuery's has none.
            FieldType::Time => {
                if let Some(time) = json.strip_suffix(b"Z\"").or_else(|| json.strip_suffix(b"+00:00\"")) {
                    return self.member(name, &[time, b"\""].concat());
                }
            }
            FieldType::Numeric if decimal_places(json).is_some_and(|places| places > NUMERIC_PLACES) => {
                self.losses.rounded = Some(name.to_owned());
            }
            _ => {}
        }
        self.member(name, json);
    }

    /// A column's name has no character that needs escaping.
    fn member(&mut self, name: &str, json: &[u8]) {
        let opening: &[u8] = if self.text.ends_with(b"{") { b"\"" } else { b",\"" };
        for part in [opening, name.as_bytes(), b"\":", json] {
            self.text.extend_from_slice(part);
        }
    }
}

/// The places after the point that it takes to write a number, quoted or not.
fn decimal_places(json: &[u8]) -> Option<i64> {
    let text = str::from_utf8(json).ok()?.trim_matches('"');
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let places = digits.split_once('.').map_or(0, |(_, fraction)| fraction.trim_end_matches('0').len());
    i64::try_from(places).ok()?.checked_sub(exponent.parse().ok()?)
}

/// Adds a column for each property, and for the members of objects down to `levels` deep.
fn flatten(
    properties: &Map<String, Value>,
    parents: &[String],
    levels: usize,
    keys: &[String],
    columns: &mut Vec<Column>,
) -> Result<Slots, String> {
    let mut slots = Slots::new();
    for (property, schema) in properties {
        let path = [parents, &[column_name(property)]].concat();
        let slot = match json_schema::properties(schema).filter(|_| levels > 0) {
            Some(members) => Slot::Flattened(flatten(members, &path, levels - 1, keys, columns)?),
            None => {
                let name = flat_name(path);
                let column = json_schema::column(name.clone(), schema)?;
                let kind = column.field.kind;
                columns.push(column);
                Slot::Column { key: keys.iter().position(|key| *key == name), name, kind }
            }
        };
        slots.insert(property.clone(), slot);
    }
    Ok(slots)
}

/// Joins the parts, and shortens them from the left to their initials until the whole is short enough.
fn flat_name(mut parts: Vec<String>) -> String {
    for index in 0..parts.len() {
        if parts.join("__").len() < LONG_NAME {
            break;
        }
        let (mut initials, mut rest) = (String::new(), parts[index].chars());
        initials.extend(rest.next());
        while let Some(c) = rest.next() {
            match c {
                '_' => initials.push(rest.next().unwrap_or(c)),
                '0'..='9' => initials.push(c),
                _ => {}
            }
        }
        parts[index] = if initials.len() > 1 { initials } else { parts[index].chars().take(3).collect() };
    }
    parts.join("__")
}

/// Checks the keys, and returns those that a new table is clustered by.
fn clustering(fields: &[Field], keys: &[String], merges: bool) -> Result<Vec<String>, String> {
    use FieldType::{BigNumeric, Bool, Date, DateTime, Geography, Int64, Json, Numeric, Record, Timestamp};
    let mut columns = Vec::new();
    for (index, key) in keys.iter().enumerate() {
        let field =
            Field::find(fields, key).ok_or_else(|| format!("its key {key} is no column of its schema"))?;
        let is_single = field.mode != Mode::Repeated;
        if keys[..index].contains(key) {
            return Err(format!("key_properties has {key} twice"));
        } else if merges && (!is_single || matches!(field.kind, Record | Json | Geography)) {
            return Err(format!("its key {key} is {}, which cannot be compared", field.type_label()));
        }
        let clusters = matches!(
            field.kind,
            FieldType::String | Int64 | Numeric | BigNumeric | Bool | Date | DateTime | Timestamp
        );
        columns.extend((is_single && clusters).then(|| key.clone()));
    }
    columns.truncate(MOST_CLUSTERING_COLUMNS);
    Ok(columns)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn plan(config: Value, keys: &[&str]) -> Result<StreamTable, String> {
        let object = |properties: Value| json!({"type": ["null", "object"], "properties": properties});
        let address =
            object(json!({"City": {"type": "string"}, "geo": object(json!({"lat": {"type": "number"}}))}));
        let schema = object(
            json!({"ID": {"type": "integer"}, "address": address, "at": {"type": "string", "format": "time"}}),
        );
        let declared = Declaration { schema, keys: Some(keys.iter().map(|&key| key.into()).collect()) };
        StreamTable::new(&serde_json::from_value(config).unwrap(), "s", TableId::new("d", "s"), &declared)
    }

    fn line(plan: &StreamTable, record: &str) -> Result<(String, Option<String>), String> {
        let mut text = Vec::new();
        let record =
            Record { values: record.as_bytes(), time_extracted: Some(b"\"T\""), version: Some(b"7") };
        let undeclared = plan.write(&record, &mut text)?.undeclared;
        Ok((String::from_utf8(text).unwrap().trim_end().into(), undeclared))
    }

    #[test]
    fn objects_are_flattened_as_deep_as_the_config_says() {
        let plan = plan(json!({"data_flattening_max_level": 1}), &["ID", "at"]).unwrap();
        let names: Vec<_> = plan.table.columns.iter().map(|column| &column.field.name).collect();
        assert_eq!(names, ["address__city", "address__geo", "at", "id"]);
        assert_eq!(plan.table.layout.cluster_by, ["id"]);
        let written =
            line(&plan, r#"{"address": {"geo": {"lat": 1.10}, "City": "{"}, "ID": 1, "at": null, "x": 2}"#);
        let expected = r#"{"address__geo":{"lat": 1.10},"address__city":"{","id":1,"at":null}"#;
        assert_eq!(written.unwrap(), (expected.into(), Some("x".into())));
        assert!(line(&plan, r#"{"address": 5}"#).unwrap_err().starts_with("address is 5, and its schema"));
        assert_eq!(line(&plan, r#"{"at": null}"#).unwrap_err(), "the record lacks its key id");
    }

    #[test]
    fn metadata_comes_from_the_message_and_the_deletion_from_the_record() {
        let plan = plan(json!({"hard_delete_mapping": {"s": true}}), &["ID"]).unwrap();
        let written = line(&plan, r#"{"ID": 1, "_sdc_extracted_at": "own", "_sdc_deleted_at": "D"}"#);
        let expected = r#"{"id":1,"_sdc_deleted_at":"D","_sdc_extracted_at":"T","_sdc_table_version":7}"#;
        assert_eq!(written.unwrap(), (expected.into(), None));
    }

    #[test]
    fn keys_that_cannot_be_merged_on_are_refused() {
        assert!(plan(json!({}), &[]).unwrap_err().contains("set primary_key_required to false"));
        assert_eq!(plan(json!({}), &["nope"]).unwrap_err(), "its key nope is no column of its schema");
        assert_eq!(
            plan(json!({}), &["address"]).unwrap_err(),
            "its key address is RECORD, which cannot be compared"
        );
        assert_eq!(plan(json!({"append_only": true}), &["address"]).unwrap().table.write, Write::Append);
    }

    #[test]
    fn a_time_in_utc_loses_its_offset_and_no_other_does() {
        let plan = plan(json!({}), &["at"]).unwrap();
        for (sent, kept) in
            [("01:02:03Z", "01:02:03"), ("01:02:03+00:00", "01:02:03"), ("01:02:03+02:00", "01:02:03+02:00")]
        {
            assert_eq!(
                line(&plan, &json!({"at": sent}).to_string()).unwrap().0,
                json!({"at": kept}).to_string()
            );
        }
    }

    #[test]
    fn places_are_counted_with_the_exponent_and_without_trailing_zeros() {
        for (number, places) in [("1.2500000000000", 2), ("1e-12", 12), ("\"1.25E+1\"", 1), ("7", 0)] {
            assert_eq!(decimal_places(number.as_bytes()), Some(places), "{number}");
        }
    }

    #[test]
    fn a_long_flattened_name_is_abbreviated_from_the_left() {
        let last = "z".repeat(240);
        let parts = ["billing_address2", "country", "x", &last].map(String::from);
        assert_eq!(flat_name(parts.into()), format!("ba2__cou__x__{last}"));
    }
}
