//! The SQL of a merge job.

use super::statements::{NEW, OLD, column_list, insert_from_new, table};
use crate::schema::{Field, FieldType, MergeKeys, Mode};
use crate::warehouse::count::any_partition;
use crate::warehouse::{Merge, Parameter, Query, Row, Value, Versions, quote};

/// What the values of one key column in the staged rows have in common.
pub struct KeyRange<'a> {
    field: &'a Field,
    has_null: bool,
    /// The least and the greatest value, if they are known.
    bounds: Option<[Value; 2]>,
}

/// The query whose one row [`key_ranges`] reads.
pub fn range_query(project: &str, merge: &Merge) -> Query {
    let columns = merge.key_fields().map(|field| {
        let name = quote(&field.name);
        let bounds =
            if has_bounds(field) { format!("MIN({name}), MAX({name})") } else { "NULL, NULL".into() };
        format!("COUNT(*) > COUNT({name}), {bounds}")
    });
    let columns = columns.collect::<Vec<_>>().join(", ");
    Query::new(format!("SELECT {columns} FROM {} AS {NEW}", table(project, &merge.source)), Vec::new())
}

/// Whether a parameter of this column's type compares as the column's own values do.
fn has_bounds(field: &Field) -> bool {
    use FieldType::{BigNumeric, Date, DateTime, Int64, Numeric, String, Timestamp};
    matches!(field.kind, Int64 | Numeric | BigNumeric | String | Date | DateTime | Timestamp)
        && field.collation.is_none()
}

/// Without `row`, the ranges allow for any key.
pub fn key_ranges<'a>(merge: &'a Merge, row: Option<&Row>) -> Vec<KeyRange<'a>> {
    let range = |(index, field): (usize, &'a Field)| match row.and_then(|row| row.chunks(3).nth(index)) {
        Some([Value::Scalar(has_null), least, greatest]) => KeyRange {
            field,
            has_null: has_null != "false",
            bounds: (*least != Value::Null).then(|| [least.clone(), greatest.clone()]),
        },
        _ => KeyRange { field, has_null: field.mode != Mode::Required, bounds: None },
    };
    merge.key_fields().enumerate().map(range).collect()
}

/// The SQL of [`Job::Merge`](crate::warehouse::Job::Merge).
pub fn apply(project: &str, merge: &Merge, keys: &[KeyRange<'_>]) -> Query {
    let (sql, mut parameters) = (Sql { project, merge, keys }, bounds(keys));
    let Some(versions) = &merge.versions else { return Query::new(sql.apply(&sql.winners()), parameters) };
    let mut statements = Vec::new();
    if let Some(floor) = &versions.floor {
        parameters.extend(Parameter::scalar("floor", FieldType::String, floor));
        statements.push(sql.add_missing_versions(versions));
    }
    statements.push(sql.apply(&sql.not_outdated(versions)));
    Query::new(statements.join(";\n"), parameters)
}

/// The SQL of [`Job::RaiseVersions`](crate::warehouse::Job::RaiseVersions).
pub fn raise_versions(project: &str, merge: &Merge, versions: &Versions, keys: &[KeyRange<'_>]) -> Query {
    Query::new(Sql { project, merge, keys }.raise_versions(versions), bounds(keys))
}

fn bounds(keys: &[KeyRange<'_>]) -> Vec<Parameter> {
    let mut parameters = Vec::new();
    for (index, key) in keys.iter().enumerate() {
        for (name, value) in ["least", "greatest"].into_iter().zip(key.bounds.iter().flatten()) {
            let field = Field::new(format!("{name}_{index}"), key.field.kind);
            parameters.push(Parameter { field, value: value.clone() });
        }
    }
    parameters
}

struct Sql<'a> {
    project: &'a str,
    merge: &'a Merge,
    keys: &'a [KeyRange<'a>],
}

impl Sql<'_> {
    /// Upserts or deletes the target's rows for those of the query `rows`, which has one for each key.
    fn apply(&self, rows: &str) -> String {
        let merge = self.merge;
        let names: Vec<_> = merge.fields.iter().map(|field| field.name.as_str()).collect();
        // A row that no file wrote has no version, and only its own `order_by` protects it.
        let newer = merge.keys.order_by.as_deref().map_or_else(String::new, |by| {
            let (old, new) = (self.order_value(OLD, by), self.order_value(NEW, by));
            format!(" AND ({old} IS NULL OR {new} >= {old})")
        });
        let deleted = self.is_delete();
        let filter = merge.filter_on.iter().map(|partitioning| any_partition(OLD, partitioning));
        [
            format!("MERGE INTO {} AS {OLD}", table(self.project, &merge.target)),
            format!("USING ({rows}) AS {NEW}"),
            format!("ON {}", all_of(self.same_key().chain(self.within_bounds()).chain(filter))),
            format!("WHEN MATCHED{newer} AND {deleted} THEN DELETE"),
            format!("WHEN MATCHED{newer} THEN UPDATE SET {}", assignments(&names)),
            format!("WHEN NOT MATCHED AND NOT {deleted} THEN {}", insert_from_new(&names)),
        ]
        .join("\n")
    }

    /// The staged row that wins for each key: MERGE fails if several match one row of the target.
    fn winners(&self) -> String {
        let order = self.merge.keys.order_by.as_deref().into_iter();
        let order = order.chain([MergeKeys::FILE_ORDER, MergeKeys::ROW_ORDER]);
        let source = table(self.project, &self.merge.source);
        format!("SELECT * FROM {source} AS _bqloader_staged WHERE TRUE {}", self.first_of_each_key(order))
    }

    fn first_of_each_key<'n>(&self, order: impl Iterator<Item = &'n str>) -> String {
        let keys = self.keys.iter().map(|key| match key.field.kind {
            // A window cannot be partitioned by a FLOAT64.
            FieldType::Float64 => format!("CAST({} AS STRING)", quote(&key.field.name)),
            _ => quote(&key.field.name),
        });
        let order: Vec<_> = order.map(|name| format!("{} DESC", quote(name))).collect();
        let order = if order.is_empty() { String::new() } else { format!(" ORDER BY {}", order.join(", ")) };
        format!("QUALIFY ROW_NUMBER() OVER (PARTITION BY {}{order}) = 1", keys.collect::<Vec<_>>().join(", "))
    }

    /// The winners that are not older than their key's version.
    fn not_outdated(&self, versions: &Versions) -> String {
        format!(
            "SELECT {NEW}.* FROM ({}) AS {NEW} LEFT JOIN {} AS {OLD} ON {} WHERE {OLD}.{} IS NULL OR {}",
            self.winners(),
            table(self.project, &versions.table),
            all_of(self.same_key().chain(self.within_bounds())),
            MergeKeys::FILE_ORDER,
            self.wins(),
        )
    }

    /// Whether a staged row is at least as new as a version. An equal one wins, so that a merge can be repeated.
    fn wins(&self) -> String {
        let [file, row] = [MergeKeys::FILE_ORDER, MergeKeys::ROW_ORDER];
        let mut wins = format!(
            "({NEW}.{file} > {OLD}.{file} OR ({NEW}.{file} = {OLD}.{file} AND {NEW}.{row} >= {OLD}.{row}))"
        );
        if let Some(by) = &self.merge.keys.order_by {
            let (old, new) = (self.order_value(OLD, by), self.order_value(NEW, by));
            wins = format!(
                "({new} > {old} OR ({old} IS NULL AND {new} IS NOT NULL) \
                 OR (({new} = {old} OR ({old} IS NULL AND {new} IS NULL)) AND {wins}))"
            );
        }
        wins
    }

    fn raise_versions(&self, versions: &Versions) -> String {
        let (names, wins) = (self.merge.version_columns(), self.wins());
        let rows = format!(
            "SELECT {}, {} AS {} FROM ({}) AS {NEW}",
            column_list(&names[..names.len() - 1]),
            self.is_delete(),
            MergeKeys::DELETED,
            self.winners()
        );
        self.merge_versions(
            versions,
            &rows,
            &format!("WHEN MATCHED AND {wins} THEN UPDATE SET {}\n", assignments(&names)),
        )
    }

    /// Gives the target's rows that have no version that of `@floor`.
    fn add_missing_versions(&self, versions: &Versions) -> String {
        let merge = self.merge;
        let names = merge.version_columns();
        let filter = merge.filter_on.iter().map(|partitioning| any_partition(OLD, partitioning));
        let rows = format!(
            "SELECT {}, @floor AS {}, -1 AS {}, FALSE AS {} FROM {} AS {OLD} WHERE {} {}",
            column_list(&names[..names.len() - 3]),
            MergeKeys::FILE_ORDER,
            MergeKeys::ROW_ORDER,
            MergeKeys::DELETED,
            table(self.project, &merge.target),
            all_of(self.within_bounds().chain(filter).chain(self.not_null()).chain(["TRUE".into()])),
            self.first_of_each_key(merge.keys.order_by.as_deref().into_iter()),
        );
        self.merge_versions(versions, &rows, "")
    }

    fn merge_versions(&self, versions: &Versions, rows: &str, when_matched: &str) -> String {
        format!(
            "MERGE INTO {} AS {OLD}\nUSING ({rows}) AS {NEW}\nON {}\n{when_matched}WHEN NOT MATCHED THEN {}",
            table(self.project, &versions.table),
            all_of(self.same_key().chain(self.within_bounds())),
            insert_from_new(&self.merge.version_columns()),
        )
    }

    /// Plain `=` lets BigQuery skip the blocks of a clustered table, so nulls are only allowed for where there are any.
    fn same_key(&self) -> impl Iterator<Item = String> {
        self.keys.iter().map(|key| {
            let [old, new] = [OLD, NEW].map(|alias| format!("{alias}.{}", quote(&key.field.name)));
            if key.has_null {
                format!("({old} = {new} OR ({old} IS NULL AND {new} IS NULL))")
            } else {
                format!("{old} = {new}")
            }
        })
    }

    fn not_null(&self) -> impl Iterator<Item = String> {
        let keys = self.keys.iter().filter(|key| !key.has_null);
        keys.map(|key| format!("{OLD}.{} IS NOT NULL", quote(&key.field.name)))
    }

    /// A row outside these bounds cannot have a staged key, so its partition or block need not be read.
    fn within_bounds(&self) -> impl Iterator<Item = String> {
        self.keys.iter().enumerate().filter(|(_, key)| key.bounds.is_some()).map(|(index, key)| {
            let column = format!("{OLD}.{}", quote(&key.field.name));
            let between = format!("{column} BETWEEN @least_{index} AND @greatest_{index}");
            if key.has_null { format!("({between} OR {column} IS NULL)") } else { between }
        })
    }

    /// NaN compares as neither greater nor less, so it counts as null.
    fn order_value(&self, alias: &str, by: &str) -> String {
        let column = format!("{alias}.{}", quote(by));
        match Field::find(&self.merge.fields, by) {
            Some(field) if field.kind == FieldType::Float64 => {
                format!("IF(IS_NAN({column}), NULL, {column})")
            }
            _ => column,
        }
    }

    fn is_delete(&self) -> String {
        self.merge.is_delete(|name| format!("{NEW}.{}", quote(name)), "TO_JSON_STRING")
    }
}

fn assignments(names: &[&str]) -> String {
    names.iter().map(|name| format!("{0} = {NEW}.{0}", quote(name))).collect::<Vec<_>>().join(", ")
}

fn all_of(conditions: impl Iterator<Item = String>) -> String {
    conditions.collect::<Vec<_>>().join(" AND ")
}
