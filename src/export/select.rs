//! The SQL that an export needs.

use crate::query::TABLE_ALIAS;
use crate::schema::{Field, FieldType, Mode, TableId, TableSpec};
use crate::warehouse::{quote, without_ending};

/// Every row of a table, even of one that requires a partition filter.
pub fn whole_table(id: &TableId, spec: &TableSpec) -> String {
    let required =
        spec.layout.partitioning.as_ref().filter(|_| spec.layout.require_partition_filter == Some(true));
    let filter = required.map(|partitioning| {
        let column = quote(partitioning.field().unwrap_or("_PARTITIONTIME"));
        format!(" WHERE {column} IS NULL OR {column} IS NOT NULL")
    });
    let alias = if filter.is_some() { format!(" AS {TABLE_ALIAS}") } else { String::new() };
    format!("SELECT * FROM {}{alias}{}", quote(&id.to_string()), filter.unwrap_or_default())
}

/// Wraps `sql`, whose columns are `fields`, so that BigQuery can write it as CSV. `None` if it can already.
pub fn for_csv(sql: &str, fields: &[Field], spreadsheet_safe: bool) -> Option<String> {
    let rewritten = |field: &Field| {
        let name = quote(&field.name);
        if field.mode == Mode::Repeated
            || matches!(field.kind, FieldType::Record | FieldType::Range | FieldType::Json)
        {
            Some(format!("IF({name} IS NULL, NULL, TO_JSON_STRING({name})) AS {name}"))
        } else if spreadsheet_safe && field.kind == FieldType::String {
            Some(format!(
                r#"IF(REGEXP_CONTAINS({name}, r'^[-=+@\t\r]'), CONCAT("'", {name}), {name}) AS {name}"#
            ))
        } else {
            None
        }
    };
    fields.iter().find_map(rewritten)?;
    let columns: Vec<_> =
        fields.iter().map(|field| rewritten(field).unwrap_or_else(|| quote(&field.name))).collect();
    Some(format!("SELECT {} FROM ({})", columns.join(", "), with_names(without_ending(sql), fields)))
}

/// `sql`, such that an outer query can call its columns by the names that its result has.
fn with_names(sql: &str, fields: &[Field]) -> String {
    // BigQuery calls a column without a name `f0_`, and the second of one name `name_1`, in a result only.
    let may_be_made_up = |field: &Field| {
        let is_number = |text: &str| text.parse::<u32>().is_ok();
        let unnamed = field.name.strip_prefix('f').and_then(|rest| rest.strip_suffix('_'));
        let repeated = field.name.rsplit_once('_').filter(|(name, _)| Field::find(fields, name).is_some());
        unnamed.or(repeated.map(|(_, number)| number)).is_some_and(is_number)
    };
    if !fields.iter().any(may_be_made_up) {
        return sql.into();
    }
    // A union takes the names of its first part, and NULL takes any type.
    let names: Vec<_> = fields.iter().map(|field| format!("NULL AS {}", quote(&field.name))).collect();
    format!("SELECT {} FROM UNNEST([0]) WHERE FALSE UNION ALL ({sql})", names.join(", "))
}
