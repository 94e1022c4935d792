//! A column's type and its parameters, given in brackets or as keys of their own.

use super::node::{Checked, Entry};
use crate::config::error::suggest;
use crate::config::keys;
use crate::config::yaml::Node;
use crate::schema::{Field, FieldType};

/// A nameless field of the entry's type.
pub fn read(entry: &Entry) -> Option<Field> {
    let mut field = entry.read("type", spelled)?;
    let kind = field.kind;
    let applies = |keys: &[&str], applies: bool| {
        if !applies {
            entry.refuse(keys, &format!("does not apply to {kind}"), "remove it, or change the type");
        }
        applies
    };
    if field != Field::new("", kind) {
        let keys = ["maxLength", "precision", "scale", "rangeElementType"];
        entry.refuse(&keys, "repeats what the type has in brackets", "remove one");
    }
    if applies(&["maxLength"], matches!(kind, FieldType::String | FieldType::Bytes)) {
        field.max_length = field.max_length.or(entry.read("maxLength", |node| node.count(1..=u64::MAX)));
    }
    if applies(
        &["precision", "scale", "roundingMode"],
        matches!(kind, FieldType::Numeric | FieldType::BigNumeric),
    ) {
        let digits =
            |key| entry.read(key, |node| node.count(0..=76)).and_then(|count| u8::try_from(count).ok());
        field.precision = field.precision.or(digits("precision"));
        field.scale = field.scale.or(digits("scale"));
        field.rounding = entry.read("roundingMode", |node| node.word("a rounding mode", keys::ROUNDINGS));
    }
    if applies(&["rangeElementType"], kind == FieldType::Range) {
        field.range_element =
            field.range_element.or(entry.read("rangeElementType", |node| range_element(node, entry)));
    }
    if applies(&["collation"], kind == FieldType::String) {
        field.collation = entry.read("collation", collation).filter(|collation| !collation.is_empty());
    }
    entry.read("type", |node| check(node, &field));
    field.scale = field.precision.map(|_| field.scale.unwrap_or(0));
    Some(field)
}

fn collation(node: &Node) -> Checked<String> {
    node.legal("a collation that BigQuery has", |name| match name {
        "" | "und:ci" => Ok(()),
        _ => Err("write `und:ci` to ignore letter case, or remove the key".into()),
    })
}

fn range_element(node: &Node, parent: &Entry) -> Checked<FieldType> {
    let named = match node.scalar() {
        Some(_) => node,
        None => Entry::new(node, &keys::RANGE_ELEMENT, parent.log)?.get("type").unwrap_or(node),
    };
    named.word("a type that a RANGE can hold", keys::RANGE_ELEMENTS)
}

/// Reads `INT64`, `STRING(20)`, `NUMERIC(10, 2)` or `RANGE<DATE>`.
fn spelled(node: &Node) -> Checked<Field> {
    let text = node.text()?.trim();
    let (name, brackets) = text.split_at(text.find(['(', '<']).unwrap_or(text.len()));
    let kind = FieldType::parse(name.trim())
        .ok_or_else(|| node.is_not("a BigQuery type", unknown_type_fix(name.trim())))?;
    let field = Field::new("", kind);
    if brackets.is_empty() {
        return Ok(field);
    }
    with_parameters(field, brackets).ok_or_else(|| {
        let fix = match kind {
            FieldType::String | FieldType::Bytes => format!("write {kind}(20)"),
            FieldType::Numeric | FieldType::BigNumeric => format!("write \"{kind}(10, 2)\", with the quotes"),
            FieldType::Range => "write RANGE<DATE>, RANGE<DATETIME> or RANGE<TIMESTAMP>".into(),
            FieldType::Record => "write RECORD, and list its members under `fields`".into(),
            _ => format!("write {kind}, which takes no parameters"),
        };
        node.is_not("a BigQuery type", fix)
    })
}

fn with_parameters(mut field: Field, brackets: &str) -> Option<Field> {
    let inside = |open, close| Some(brackets.strip_prefix(open)?.strip_suffix(close)?.trim());
    match field.kind {
        FieldType::String | FieldType::Bytes => {
            field.max_length = Some(inside('(', ')')?.parse().ok().filter(|&length| length > 0)?);
        }
        FieldType::Numeric | FieldType::BigNumeric => {
            let digits = inside('(', ')')?;
            let (precision, scale) = digits.split_once(',').unwrap_or((digits, "0"));
            field.precision = Some(precision.trim().parse().ok()?);
            field.scale = Some(scale.trim().parse().ok()?);
        }
        FieldType::Range => {
            let element = FieldType::parse(inside('<', '>')?)?;
            field.range_element = Some(keys::RANGE_ELEMENTS.iter().find(|(_, kind)| *kind == element)?.1);
        }
        _ => return None,
    }
    Some(field)
}

fn unknown_type_fix(name: &str) -> String {
    // What other databases call BigQuery's types.
    let meant = match name.to_ascii_uppercase().as_str() {
        "ARRAY" | "LIST" => return "give the elements' type, and `mode: REPEATED`".into(),
        "VARCHAR" | "NVARCHAR" | "CHAR" | "TEXT" | "STR" | "UUID" => "STRING",
        "DOUBLE" | "REAL" | "FLOAT32" => "FLOAT64",
        "LONG" | "INT32" => "INT64",
        "NUMBER" | "MONEY" => "NUMERIC",
        "BLOB" | "BINARY" => "BYTES",
        "OBJECT" | "MAP" | "VARIANT" => "JSON",
        _ => name,
    };
    suggest(meant, &keys::words(&FieldType::SPELLINGS))
}

fn check(node: &Node, field: &Field) -> Checked<()> {
    let kind = field.kind;
    let (whole, most_scale) = if kind == FieldType::Numeric { (29, 9) } else { (38, 38) };
    let scale = field.scale.unwrap_or(0);
    match field.precision {
        None if field.scale.is_some() => Err(node.at.error("`scale` needs `precision`", "add `precision`")),
        None if kind == FieldType::Range && field.range_element.is_none() => Err(node.at.error(
            "a RANGE needs the type of its bounds",
            "write RANGE<DATE>, RANGE<DATETIME> or RANGE<TIMESTAMP>",
        )),
        Some(precision) if scale > most_scale || !(scale.max(1)..=scale + whole).contains(&precision) => {
            let fix = format!(
                "{kind} allows a scale up to {most_scale}, and a precision from the scale (at least 1) to the scale plus {whole}"
            );
            Err(node.at.error(format!("BigQuery has no {kind}({precision}, {scale})"), fix))
        }
        _ => Ok(()),
    }
}
