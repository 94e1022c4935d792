//! The keys that lay a table out: partitions, clustering, expiry, labels and encryption.

use std::collections::BTreeMap;

use super::node::{Checked, Entry};
use super::{column, column_list};
use crate::config::yaml::Node;
use crate::config::{Column, Table, keys, names};
use crate::schema::{FieldType, Granularity, Layout, Partitioning};

const MOST_PARTITIONS: i128 = 10_000;
const MOST_CLUSTER_COLUMNS: usize = 4;
const MOST_LABELS: usize = 64;

/// Reads the keys that depend on no column.
pub fn settings(entry: &Entry, layout: &mut Layout) {
    layout.partition_expiry_ms = entry.read("partition_expiration_days", days_as_ms);
    layout.table_expiry_ms = entry.read("table_expiration_days", days_as_ms);
    layout.require_partition_filter = entry.read("require_partition_filter", Node::flag);
    layout.description = entry.read("description", |node| node.description(16_384));
    layout.labels = entry.read("labels", labels).unwrap_or_default();
    layout.kms_key = entry.read("kms_key", |node| node.legal("the name of a KMS key", check_kms_key));
}

/// Reads partitioning and clustering.
pub fn arrangement(entry: &Entry, table: &mut Table) {
    let before = entry.log.count();
    let layout = &mut table.layout;
    layout.partitioning = partitioning(entry, &table.columns);
    if entry.log.count() == before {
        const FIX: &str = "remove it, or set `partition_field` to a date or time column";
        if !matches!(layout.partitioning, Some(Partitioning::Time { .. })) {
            entry.refuse(
                &["partition_expiration_days", "partition_path"],
                "needs a table that is partitioned by time",
                FIX,
            );
        }
        if layout.partitioning.is_none() && layout.require_partition_filter.take() == Some(true) {
            entry.refuse(&["require_partition_filter"], "needs a partitioned table", FIX);
        }
    }
    layout.cluster_by = entry.read("cluster_by", |node| clustering(node, &table.columns)).unwrap_or_default();
}

fn partitioning(entry: &Entry, columns: &[Column]) -> Option<Partitioning> {
    use FieldType::{Date, DateTime, Int64, Timestamp};
    let unit = entry.read("partition_type", |node| node.word("a partition type", keys::GRANULARITIES));
    let Some(node) = entry.get("partition_field") else {
        entry.refuse(
            &["partition_range"],
            "needs `partition_field`",
            "name the INT64 column to partition by",
        );
        return unit.map(|unit| Partitioning::Time { field: None, unit });
    };
    let suits = |kind| matches!(kind, Date | DateTime | Timestamp | Int64);
    let field = entry.log.keep(column(node, columns, "the partition field", suits))?;
    if field.kind == Int64 {
        entry.refuse(&["partition_type"], "does not apply to an INT64 column", "use `partition_range` alone");
        if entry.get("partition_range").is_none() {
            let fix = "add `partition_range: {start: 0, end: 1000, interval: 10}`, or make the column a date";
            entry.refuse(&["partition_field"], "names an INT64 column, which needs a range", fix);
        }
        return range(entry, &field.name);
    }
    entry.refuse(
        &["partition_range"],
        &format!("does not apply to a {} column", field.kind),
        "use `partition_type`",
    );
    if field.kind == Date && unit == Some(Granularity::Hour) {
        entry.refuse(
            &["partition_type"],
            "cannot be HOUR for a DATE column",
            "use DAY, or a TIMESTAMP or DATETIME column",
        );
    }
    Some(Partitioning::Time { field: Some(field.name.clone()), unit: unit.unwrap_or(Granularity::Day) })
}

fn range(table: &Entry, field: &str) -> Option<Partitioning> {
    let entry = table.read("partition_range", |node| Entry::new(node, &keys::PARTITION_RANGE, table.log))?;
    let [start, end, interval] = ["start", "end", "interval"].map(|key| entry.read(key, Node::integer));
    let (start, end, interval) = (start?, end?, interval?);
    if end <= start {
        entry.refuse(&["end"], "is not above `start`", "raise it: the range stops just before `end`");
    } else if interval < 1 {
        entry.refuse(&["interval"], "is not positive", "use 1 or more");
    } else if i128::from(end) - i128::from(start) > MOST_PARTITIONS * i128::from(interval) {
        let why = format!("makes more than the {MOST_PARTITIONS} partitions that BigQuery allows");
        entry.refuse(&["interval"], &why, "widen it, or narrow the range");
    }
    Some(Partitioning::Range { field: field.to_owned(), start, end, interval })
}

fn clustering(node: &Node, columns: &[Column]) -> Checked<Vec<String>> {
    use FieldType::{Bytes, Float64, Interval, Json, Record, Time};
    if let Some(extra) = node.items().get(MOST_CLUSTER_COLUMNS) {
        let what = format!("BigQuery clusters by at most {MOST_CLUSTER_COLUMNS} columns");
        return Err(extra.at.error(what, "keep those that queries filter on most"));
    }
    let suits = |kind| !matches!(kind, Bytes | Float64 | Interval | Json | Record | Time);
    for item in node.items() {
        if column(item, columns, "clustered by", suits)?.collation.is_some() {
            let what =
                format!("{} has a collation, and BigQuery cannot cluster by such a column", item.shown());
            return Err(item.at.error(what, "cluster by another column, or remove the `collation`"));
        }
    }
    column_list(node, columns, "clustered by", suits)
}

fn days_as_ms(node: &Node) -> Checked<i64> {
    const MS_PER_DAY: f64 = 86_400_000.0;
    let days = node.text()?.parse::<f64>().ok().filter(|days| (0.001..=1e6).contains(days));
    let fix = "give a number from 0.001 to 1000000, or remove the key to keep the data";
    days.map(|days| (days * MS_PER_DAY).round() as i64).ok_or_else(|| node.is_not("a number of days", fix))
}

fn labels(node: &Node) -> Checked<BTreeMap<String, String>> {
    let pairs = node.pairs("a set of labels")?;
    if let Some((extra, _)) = pairs.get(MOST_LABELS) {
        return Err(extra.at.error(format!("BigQuery allows {MOST_LABELS} labels"), "remove some"));
    }
    let check_key = |key: &str| {
        if key.starts_with(char::is_alphabetic) {
            names::check_label(key)
        } else {
            Err("start it with a letter".into())
        }
    };
    let label = |(key, value): &(Node, Node)| {
        let value = if value.is_null() {
            String::new()
        } else {
            value.legal("a legal label value", names::check_label)?
        };
        Ok((key.legal("a legal label key", check_key)?, value))
    };
    pairs.iter().map(label).collect()
}

fn check_kms_key(name: &str) -> Result<(), String> {
    match *name.split('/').collect::<Vec<_>>() {
        ["projects", a, "locations", b, "keyRings", c, "cryptoKeys", d] if ![a, b, c, d].contains(&"") => {
            Ok(())
        }
        _ => Err("write projects/PROJECT/locations/LOCATION/keyRings/RING/cryptoKeys/KEY".into()),
    }
}
