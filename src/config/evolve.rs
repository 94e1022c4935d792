//! A table's columns, adapted to those that the live table has.

use std::collections::{HashMap, HashSet};

use super::{Column, Fill, Table, Write};
use crate::schema::{Field, FieldType, Mode};

impl Table {
    /// For `on_type_change: version`: gives each column whose type differs from the live table's a
    /// suffixed name, and keeps the old column unfilled. Columns that partition or merge the
    /// table are left to conflict, since rows under two names could not be matched.
    #[must_use]
    pub fn versioned(mut self, live: &[Field]) -> Self {
        let mut pinned: Vec<&str> = self.layout.partitioning.iter().filter_map(|by| by.field()).collect();
        pinned.extend(self.conditions.iter().map(|condition| &*condition.column));
        if let Write::Merge(keys) = &self.write {
            pinned.extend(
                keys.primary_key.iter().chain(&keys.order_by).chain(&keys.delete_marker).map(String::as_str),
            );
        }
        for (old, new) in version(&mut self.columns, live, &pinned) {
            for lookup in self.lookups.iter_mut().filter(|lookup| lookup.on == old) {
                lookup.on.clone_from(&new);
            }
        }
        self
    }

    /// For `unknown_fields: add`: adopts the columns that the live table has gained, at any depth.
    #[must_use]
    pub fn with_live_columns(mut self, live: &[Field]) -> Self {
        adopt(&mut self.columns, live);
        self
    }
}

fn by_name(fields: &[Field]) -> HashMap<String, &Field> {
    fields.iter().map(|field| (field.name.to_lowercase(), field)).collect()
}

fn names(columns: &[Column]) -> HashSet<String> {
    columns.iter().map(|column| column.field.name.to_lowercase()).collect()
}

fn adopt(columns: &mut Vec<Column>, live: &[Field]) {
    let (declared, existing) = (names(columns), by_name(live));
    for column in columns.iter_mut().filter(|column| column.field.kind == FieldType::Record) {
        if let Some(record) = existing.get(&column.field.name.to_lowercase()) {
            adopt(&mut column.members, &record.fields);
        }
    }
    // BigQuery applies a default only to a column that the load does not name.
    let is_new =
        |field: &&Field| !declared.contains(&field.name.to_lowercase()) && field.default_expression.is_none();
    columns.extend(live.iter().filter(is_new).cloned().map(Column::from));
}

/// Returns the old and new name of each column of this level that was renamed.
fn version(columns: &mut Vec<Column>, live: &[Field], pinned: &[&str]) -> Vec<(String, String)> {
    let (declared, existing) = (names(columns), by_name(live));
    let mut renamed = Vec::new();
    for column in columns.iter_mut().filter(|column| !pinned.contains(&column.field.name.as_str())) {
        let Some(old) = existing.get(&column.field.name.to_lowercase()) else { continue };
        if !column.field.has_type_of(old) {
            let new = version_name(&column.field, live);
            if declared.contains(&new.to_lowercase()) {
                continue;
            }
            let old = std::mem::replace(&mut column.field.name, new.clone());
            if column.fill == Fill::Name {
                column.fill = Fill::Key(old.clone());
            }
            renamed.push((old, new));
        }
        if let Some(record) = existing.get(&column.field.name.to_lowercase()) {
            version(&mut column.members, &record.fields, &[]);
        }
    }
    let filled = names(columns);
    let is_retired = |field: &&Field| {
        let name = field.name.to_lowercase();
        let earlier =
            name.rsplit_once("__").is_some_and(|(base, end)| declared.contains(base) && is_suffix(end));
        !filled.contains(&name) && (declared.contains(&name) || earlier)
    };
    columns.extend(live.iter().filter(is_retired).map(|field| {
        let mode = if field.mode == Mode::Required { Mode::Nullable } else { field.mode };
        Column { fill: Fill::Nothing, ..field.clone().with_mode(mode).into() }
    }));
    renamed
}

const ARRAY: &str = "arr";
const RECORD: &str = "sct";

/// Singer's BigQuery target names an array by its elements alone, and puts the time after `arr` and
/// `sct`. Its columns are reused, but new names depend on the type alone, so that instances agree on them.
fn version_name(wanted: &Field, live: &[Field]) -> String {
    let (start, own) = (format!("{}__", wanted.name), suffix(wanted.kind));
    let name =
        if wanted.mode == Mode::Repeated { format!("{start}{ARRAY}_{own}") } else { format!("{start}{own}") };
    let is_singers = |field: &&Field| {
        let name = field.name.to_lowercase();
        let end = name.strip_prefix(&start.to_lowercase()).unwrap_or_default();
        let mut dates = [own, ARRAY].into_iter().filter_map(|family| end.strip_prefix(family));
        end == own || dates.any(|date| date.starts_with(|c: char| c.is_ascii_digit()))
    };
    // Rows may already be under the new name, and then the next ones belong with them.
    let fitting = || live.iter().filter(|field| field.has_type_of(wanted));
    let existing = fitting().find(|field| field.is_named(&name)).or_else(|| fitting().rfind(is_singers));
    existing.map_or(name, |field| field.name.clone())
}

fn is_suffix(text: &str) -> bool {
    text.starts_with(ARRAY)
        || text.starts_with(RECORD)
        || FieldType::SPELLINGS.iter().any(|&(_, kind)| suffix(kind) == text)
}

fn suffix(kind: FieldType) -> &'static str {
    match kind {
        FieldType::String => "st",
        FieldType::Bytes => "by",
        FieldType::Int64 => "it",
        FieldType::Float64 => "fl",
        FieldType::Numeric => "de",
        FieldType::BigNumeric => "bd",
        FieldType::Bool => "bo",
        FieldType::Date => "dy",
        FieldType::Time => "tm",
        FieldType::DateTime => "dt",
        FieldType::Timestamp => "ti",
        FieldType::Json => "js",
        FieldType::Geography => "ge",
        FieldType::Interval => "iv",
        FieldType::Range => "rg",
        FieldType::Record => RECORD,
    }
}
