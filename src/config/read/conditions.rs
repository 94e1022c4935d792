//! The `where` key.

use super::node::Checked;
use super::{column, is_ordered};
use crate::config::yaml::{Node, Value};
use crate::config::{Condition, Fill, Mask, Table};
use crate::schema::FieldType;

pub fn read(node: &Node, table: &Table) -> Checked<Vec<Condition>> {
    let pairs = node.pairs("a mapping of columns to values")?;
    pairs.iter().map(|(name, wanted)| condition(name, wanted, table)).collect()
}

fn condition(name: &Node, wanted: &Node, table: &Table) -> Checked<Condition> {
    const FIX: &str = "give a value, a list of values, null, or one of these under `not`";
    let (wanted, is_negated) = match &wanted.value {
        Value::Map(pairs) => match &pairs[..] {
            [(key, excluded)] if key.scalar() == Some("not") => (excluded, true),
            _ => return Err(wanted.is_not("a condition", FIX)),
        },
        _ => (wanted, false),
    };
    let values = wanted.each(|value| match value.scalar() {
        Some(text) => Ok((!value.is_null()).then(|| text.to_owned())),
        None => Err(value.is_not("a value", FIX)),
    })?;
    if values.is_empty() {
        return Err(wanted.at.error("the list has no values", FIX));
    }
    let asks_only_for_null = values.iter().all(Option::is_none);
    let suits = |kind| {
        asks_only_for_null || (is_ordered(kind) && !matches!(kind, FieldType::Range | FieldType::Interval))
    };
    let field = column(name, &table.columns, "compared by `where`", suits)?;
    let declared = table.columns.iter().find(|column| column.field.name == field.name);
    if declared.is_some_and(|column| column.mask == Some(Mask::Redact) || column.fill == Fill::LoadedAt) {
        let what = format!("{} has no value from the file, so `where` cannot compare it", name.shown());
        return Err(name.at.error(what, "use another column; one with `mask: sha256` can be compared"));
    }
    Ok(Condition { column: field.name.clone(), values, is_negated })
}
