//! The keys that say what a file's rows do to the table's.

use super::node::Entry;
use super::{added, column, column_list, is_key, is_ordered};
use crate::config::keys::{self, WriteMode};
use crate::config::yaml::Node;
use crate::config::{Dedupe, Table, Write, partition_path};
use crate::schema::{FieldType, MergeKeys, Partitioning};

pub fn options(entry: &Entry, table: &mut Table) {
    table.dedupe =
        entry.read("dedupe", |node| node.word("a way to dedupe", keys::DEDUPE)).unwrap_or(table.dedupe);
    if table.dedupe == Dedupe::Latest {
        entry.read("dedupe", |node| added::source_columns(node, table));
    }
    table.on_type_change = entry
        .read("on_type_change", |node| node.word("a value of `on_type_change`", keys::ON_TYPE_CHANGE))
        .unwrap_or(table.on_type_change);

    let mode = entry
        .get("write")
        .map_or(Ok(WriteMode::Append), |node| node.word("a way to write", keys::WRITE_MODES));
    let Some(mode) = entry.log.keep(mode) else { return };
    if mode != WriteMode::Merge {
        entry.refuse(
            &["primary_key", "order_by", "delete_marker"],
            "applies only to a merge",
            "add `write: merge`, or remove it",
        );
    }
    if mode != WriteMode::Replace {
        entry.refuse(
            &["partition_path", "allow_empty"],
            "applies only when files replace rows",
            "add `write: replace`, or remove it",
        );
    }
    if mode != WriteMode::Append && table.dedupe == Dedupe::Latest {
        entry.refuse(
            &["dedupe"],
            "is `latest`, which applies only when files are appended",
            "remove it: here a later upload wins anyway",
        );
    }
    table.allow_empty = entry.read("allow_empty", Node::flag).unwrap_or(false);
    table.write = match mode {
        WriteMode::Append => Write::Append,
        WriteMode::Replace => Write::Replace { partition_path: replaced_partition(entry, table) },
        WriteMode::Merge => Write::Merge(merge_keys(entry, table)),
    };
}

fn replaced_partition(entry: &Entry, table: &Table) -> Option<String> {
    let Some(Partitioning::Time { unit, .. }) = table.layout.partitioning else { return None };
    entry.read("partition_path", |node| {
        node.legal("the date of a partition", |text| partition_path::check(text, unit))
    })
}

fn merge_keys(entry: &Entry, table: &Table) -> MergeKeys {
    if entry.get("primary_key").is_none_or(|node| node.items().is_empty()) {
        entry.refuse(
            &["write"],
            "is `merge`, which needs `primary_key`",
            "list the columns that identify a row: `primary_key: [id]`",
        );
    }
    let primary_key = entry
        .read("primary_key", |node| column_list(node, &table.columns, "part of the primary key", is_key));
    let primary_key = primary_key.unwrap_or_default();
    let other = |key, role, suits: fn(FieldType) -> bool| {
        let name = entry.read(key, |node| column(node, &table.columns, role, suits))?.name.clone();
        if primary_key.contains(&name) {
            entry.refuse(
                &[key],
                "names a column of the primary key",
                "use a column that differs between a key's records",
            );
        }
        Some(name)
    };
    let order_by = other("order_by", "what orders a merge", is_ordered);
    let delete_marker = other("delete_marker", "the delete marker", |kind| kind != FieldType::Record);
    MergeKeys { primary_key, order_by, delete_marker }
}
