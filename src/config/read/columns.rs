//! The `schema` key: columns, and where their values come from.

use std::collections::HashMap;

use jiff::Timestamp;
use jiff::fmt::strtime;
use jiff::tz::TimeZone;
use regex::Regex;

use super::node::{Checked, Entry, Log};
use super::{fetch, masks, types};
use crate::config::names::{self, MOST_COLUMNS, MOST_NESTING};
use crate::config::yaml::{self, Node};
use crate::config::{Column, Files, Fill, Parse, PathPattern, keys};
use crate::schema::{Field, FieldType, Mode};

/// Reads a list of columns, or the file that holds one.
pub fn schema(node: &Node, log: &Log, files: &mut Files) -> Checked<Vec<Column>> {
    let Some(path) = node.scalar() else { return list(node, 0, log) };
    let documents = yaml::parse(path, &fetch(node, files)?)?;
    // `bq show --schema` prints the list, and the API wraps it in `schema` and `fields`.
    let unwrapped =
        ["schema", "fields"].iter().fold(&documents[0], |outer, key| outer.get(key).unwrap_or(outer));
    list(unwrapped, 0, log)
}

/// `depth` is the number of RECORDs around the list.
fn list(node: &Node, depth: usize, log: &Log) -> Checked<Vec<Column>> {
    let items = node.list("columns")?;
    if items.is_empty() {
        return Err(node.at.error("there are no columns", "add one, such as `- {name: id, type: INT64}`"));
    }
    if depth > MOST_NESTING {
        let what = format!("RECORDs are nested deeper than the {MOST_NESTING} levels that BigQuery allows");
        return Err(node.at.error(what, "use the type JSON for the inner levels"));
    }
    let (mut columns, mut lines) = (Vec::new(), HashMap::new());
    for item in items {
        let Some(column) = column(item, depth, log) else { continue };
        if let Some(line) = lines.insert(column.field.name.to_lowercase(), item.at.line) {
            let what = format!("the column `{}` is already defined on line {line}", column.field.name);
            log.add(
                item.at.error(what, "remove or rename one: BigQuery ignores letter case in column names"),
            );
        }
        columns.push(column);
    }
    Ok(columns)
}

pub fn name(node: &Node) -> Checked<String> {
    let check = |name: &str| {
        names::check_column(name).map_err(|rule| format!("{rule}; `from` can name the file's key"))
    };
    node.legal("a legal column name", check)
}

pub fn column(node: &Node, depth: usize, log: &Log) -> Option<Column> {
    let entry = log.keep(Entry::new(node, &keys::FIELD, log))?;
    let (name, typed) = (entry.read("name", name), types::read(&entry));
    let mode = entry.read("mode", |node| node.word("a mode", keys::MODES)).unwrap_or_default();
    let field = Field {
        name: name?,
        mode,
        description: entry.read("description", |node| node.description(1024)),
        default_expression: entry.read("defaultValueExpression", Node::string),
        policy_tags: entry.read("policyTags", |node| policy_tags(node, log)).unwrap_or_default(),
        ..typed?
    };
    if depth > 0 {
        let fix = "remove it, or give the top-level column a default such as `STRUCT(1 AS a)`";
        entry.refuse(&["defaultValueExpression"], "applies only to a top-level column", fix);
    }
    if field.kind == FieldType::Record && !field.policy_tags.is_empty() {
        entry.refuse(&["policyTags"], "does not apply to a RECORD", "tag its members");
    }
    let members = members(&entry, node, &field, depth);
    let parse = entry.read("parse", |node| parse(node, field.kind));
    if !is_number(field.kind) {
        entry.refuse(
            &["currency"],
            &format!("does not apply to {}", field.kind),
            "remove it, or use NUMERIC",
        );
    }
    let (fill, key_path) = fill(&entry, &field, depth);
    let null_values = entry.read("null_values", |node| node.each(Node::string));
    let mask = masks::of_column(&entry, &field, &fill);
    Some(Column {
        mask,
        field,
        members,
        fill,
        key_path,
        parse,
        null_values,
        currency: entry.read("currency", Node::string),
    })
}

fn is_number(kind: FieldType) -> bool {
    matches!(kind, FieldType::Int64 | FieldType::Float64 | FieldType::Numeric | FieldType::BigNumeric)
}

fn policy_tags(node: &Node, log: &Log) -> Checked<Vec<String>> {
    let entry = Entry::new(node, &keys::POLICY_TAGS, log)?;
    let Some(names) = entry.get("names") else { return Ok(Vec::new()) };
    match names.items().get(1) {
        Some(second) => Err(second.at.error("BigQuery allows a column one policy tag", "keep one")),
        None => names.each(Node::string),
    }
}

fn members(entry: &Entry, node: &Node, field: &Field, depth: usize) -> Vec<Column> {
    if field.kind != FieldType::Record {
        // Some clients write `fields: []` on every column.
        if entry.get("fields").is_some_and(|fields| !fields.items().is_empty()) {
            entry.refuse(&["fields"], &format!("does not apply to {}", field.kind), "set `type: RECORD`");
        }
        return Vec::new();
    }
    if entry.get("fields").is_none() {
        let what = format!("the RECORD `{}` has no `fields`", field.name);
        entry.log.add(node.at.error(what, "list its members under `fields`, or use the type JSON"));
    }
    entry.read("fields", |node| list(node, depth + 1, entry.log)).unwrap_or_default()
}

/// Also returns the keys of a `from` that is a path.
fn fill(entry: &Entry, field: &Field, depth: usize) -> (Fill, Vec<String>) {
    if depth > 0 || field.mode == Mode::Repeated || matches!(field.kind, FieldType::Record | FieldType::Range)
    {
        entry.refuse(
            &["from_path"],
            "fills only a top-level column of single values",
            "move it to such a column",
        );
    } else if let Some(pattern) = entry.read("from_path", path_pattern) {
        entry.refuse(&["from"], "and `from_path` exclude each other", "remove one");
        return (Fill::Path(pattern), Vec::new());
    }
    match entry.read("from", keys_of) {
        Some(keys) => (Fill::Key(keys.join(".")), if keys.len() > 1 { keys } else { Vec::new() }),
        None => (Fill::Name, Vec::new()),
    }
}

/// A dotted path, or a list of keys for those that have dots in them.
fn keys_of(node: &Node) -> Checked<Vec<String>> {
    match node.scalar() {
        Some(text) if text.split('.').any(str::is_empty) => Ok(vec![text.to_owned()]),
        Some(text) => Ok(text.split('.').map(str::to_owned).collect()),
        None if node.items().is_empty() => Err(node.at.error("`from` is empty", "give a key, or remove it")),
        None => node.each(Node::string),
    }
}

fn path_pattern(node: &Node) -> Checked<PathPattern> {
    const FIX: &str = r"give the key of a `key=value` folder, or a regular expression with one group, such as 'sales_(\w+)\.csv'";
    let text = node.string()?;
    let is_key = !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || c == '_' || c == '-');
    let pattern = if is_key { format!("(?:^|/){}=([^/]*)/", regex::escape(&text)) } else { text.clone() };
    match Regex::new(&pattern) {
        Ok(regex) if regex.captures_len() == 2 => Ok(PathPattern { text, regex, is_folder_key: is_key }),
        Ok(_) => Err(node.is_not("a pattern with one group", FIX)),
        Err(error) => {
            let said = error.to_string();
            let reason = said.lines().last().unwrap_or_default().trim_start_matches("error: ");
            Err(node.is_not(&format!("a regular expression ({reason})"), FIX))
        }
    }
}

fn parse(node: &Node, kind: FieldType) -> Checked<Parse> {
    use FieldType::{Date, DateTime, Time, Timestamp};
    let text = node.text()?;
    let named = keys::PARSES.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
    let (applies, fix) = match named {
        Some((_, Parse::Percent)) => (is_number(kind) && kind != FieldType::Int64, "NUMERIC or FLOAT64"),
        _ => (matches!(kind, Date | Time | DateTime | Timestamp), "DATE, TIME, DATETIME or TIMESTAMP"),
    };
    if !applies {
        let what = format!("this `parse` does not apply to {kind}");
        return Err(node.at.error(what, format!("remove it, or use {fix}")));
    }
    if named.is_some() || (!text.contains('%') && text.to_ascii_lowercase().starts_with("epoch")) {
        return node.word("an epoch unit", keys::PARSES);
    }
    node.legal(&format!("a pattern for a {kind}"), |pattern| check_pattern(pattern, kind)).map(Parse::Pattern)
}

/// Tries the pattern on a sample, so that one which can read nothing fails here and not on every row.
fn check_pattern(pattern: &str, kind: FieldType) -> Result<(), String> {
    const EXAMPLE: &str = r#"use strftime directives, as in "%d/%m/%Y %H:%M", or epoch_s, epoch_ms, epoch_us, epoch_ns, epoch_days, excel or ticks"#;
    // Every part of this time has two digits, so it reads back with or without padding.
    let sample =
        Timestamp::new(1_700_000_000, 123_456_000).expect("a valid time").to_zoned_datetime(TimeZone::UTC);
    let read = strtime::format(pattern, &sample).and_then(|text| strtime::parse(pattern, text));
    let read = read.map_err(|error| format!("{error}; {EXAMPLE}"))?;
    let (is_whole, lacks) = match kind {
        FieldType::Time => (read.hour().is_some(), "the hour"),
        // A pattern such as `%Y-%m` stands for the first day of its period.
        _ => (
            read.to_date().is_ok() || (read.year().is_some() && read.day().is_none()),
            "the year, month or day",
        ),
    };
    if is_whole || read.timestamp().is_some() { Ok(()) } else { Err(format!("it lacks {lacks}; {EXAMPLE}")) }
}

pub fn check_count(node: &Node, columns: &[Column]) -> Checked<()> {
    let count = Column::count(columns);
    if count > MOST_COLUMNS {
        let what = format!("the table has {count} columns, and BigQuery allows {MOST_COLUMNS}");
        return Err(node.at.error(what, "keep some of them together in a JSON column"));
    }
    Ok(())
}
