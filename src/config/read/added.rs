//! Columns that bqloader fills itself: from lookups, with rescued keys, and with metadata.

use std::sync::Arc;

use super::node::{Checked, Entry, Log};
use super::{column, columns, fetch, is_key};
use crate::config::yaml::Node;
use crate::config::{Column, Files, Fill, Format, Lookup, Table, UnknownFields, keys};
use crate::schema::{Field, FieldType, Mode};

/// Lookup files are held in memory.
const LARGEST_LOOKUP: usize = 16 << 20;

pub fn columns(entry: &Entry, table: &mut Table, files: &mut Files) {
    for node in entry.get("lookups").map(Node::items).unwrap_or_default() {
        if let Some(entry) = entry.log.keep(Entry::new(node, &keys::LOOKUP, entry.log)) {
            lookup(&entry, table, files);
        }
    }
    if table.unknown_fields == UnknownFields::Rescue {
        entry.read("unknown_fields", |node| {
            own(node, table, Field::new("_rescued", FieldType::Json), Fill::Rescued)
        });
    }
    entry.read("metadata_columns", |node| metadata(node, table));
}

fn metadata(node: &Node, table: &mut Table) -> Checked<()> {
    let wanted = match node.flag() {
        Ok(all) => keys::METADATA.iter().filter(|_| all).map(|(_, column)| column.clone()).collect(),
        Err(_) => node.each(|item| item.word("a metadata column", keys::METADATA))?,
    };
    let mut chosen = keys::METADATA.iter().filter(|(_, column)| wanted.contains(column));
    chosen.try_for_each(|(name, (kind, fill))| own(node, table, Field::new(*name, *kind), fill.clone()))
}

/// Adds the columns that tell which upload a row came from, unless the table has them.
pub fn source_columns(node: &Node, table: &mut Table) -> Checked<()> {
    for (name, (kind, fill)) in keys::METADATA {
        let is_missing = table.columns.iter().all(|column| column.fill != *fill);
        if is_missing && matches!(fill, Fill::SourceObject | Fill::SourceGeneration) {
            own(node, table, Field::new(*name, *kind), fill.clone())?;
        }
    }
    Ok(())
}

/// Adds `field`. A schema exported from the live table has it already, and then that one is filled.
fn own(node: &Node, table: &mut Table, field: Field, fill: Fill) -> Checked<()> {
    match table.columns.iter_mut().find(|column| column.field.is_named(&field.name)) {
        None => table.columns.push(Column { fill, ..field.into() }),
        Some(column) if column.field.has_type_of(&field) && column.fill == Fill::Name => column.fill = fill,
        Some(_) => {
            let what = format!("this adds the column `{}`, which `schema` defines otherwise", field.name);
            return Err(node
                .at
                .error(what, format!("remove it from `schema`, or make it a plain {}", field.kind)));
        }
    }
    Ok(())
}

fn lookup(entry: &Entry, table: &mut Table, files: &mut Files) {
    let on = entry.get("on").or(entry.get("key")).and_then(|node| entry.log.keep(lookup_key(node, table)));
    for node in entry.get("columns").map(Node::items).unwrap_or_default() {
        entry.log.keep(looked_up(node, table, on.as_deref(), entry.log));
    }
    if entry.get("columns").is_some_and(|columns| columns.items().is_empty()) {
        entry.refuse(&["columns"], "is empty", "list the lookup file's columns that the table should get");
    }
    let content = entry.read("file", |node| content(node, files)).unwrap_or_default();
    let file = entry.get("file").and_then(Node::scalar).unwrap_or_default().to_owned();
    let key = entry.read("key", Node::string).unwrap_or_default();
    let format = format(&file, &content);
    table.lookups.push(Lookup { file, content, format, key, on: on.unwrap_or_default() });
}

fn lookup_key(node: &Node, table: &Table) -> Checked<String> {
    let name = &column(node, &table.columns, "what a lookup is `on`", is_key)?.name;
    let is_given = |column: &Column| matches!(column.fill, Fill::Name | Fill::Key(_) | Fill::Path(_));
    if table.columns.iter().any(|column| &column.field.name == name && is_given(column)) {
        return Ok(name.clone());
    }
    Err(node
        .is_not("a column of the feed itself", "lookups do not chain: join the two lookup files into one"))
}

fn content(node: &Node, files: &mut Files) -> Checked<Arc<[u8]>> {
    let content = fetch(node, files)?;
    if content.len() > LARGEST_LOOKUP {
        let what = format!("{} is larger than {} MiB", node.shown(), LARGEST_LOOKUP >> 20);
        return Err(node.at.error(what, "load it as a table of its own, and join it in a view"));
    }
    Ok(content)
}

fn format(file: &str, content: &[u8]) -> Format {
    let file = file.to_ascii_lowercase();
    let extension = file.trim_end_matches(".gz").trim_end_matches(".zst").rsplit('.').next();
    let first = content.iter().find(|byte| byte.is_ascii_graphic());
    match (extension, first) {
        (Some("csv" | "tsv"), _) => Format::Csv,
        (Some("json" | "jsonl" | "ndjson"), _) | (_, Some(b'{' | b'[')) => Format::Json,
        _ => Format::Csv,
    }
}

/// Adds one of a lookup's `columns`. A bare name fills the schema's column of that name, or else a new STRING.
fn looked_up(node: &Node, table: &mut Table, on: Option<&str>, log: &Log) -> Checked<()> {
    let is_bare = node.scalar().is_some();
    let new = if is_bare {
        Some(Field::new(columns::name(node)?, FieldType::String).into())
    } else {
        columns::column(node, 0, log)
    };
    let Some(new) = new else { return Ok(()) };
    let declared = table.columns.iter().position(|column| column.field.is_named(&new.field.name));
    let taken = || {
        let what = format!("the table already has a column `{}`", new.field.name);
        node.at.error(
            what,
            "give this one another name: `{name: other, type: STRING, from: its_name_in_the_file}`",
        )
    };
    let column = match declared {
        Some(index) if is_bare && !on.is_some_and(|on| new.field.is_named(on)) => &mut table.columns[index],
        Some(_) => return Err(taken()),
        None => table.columns.push_mut(new.clone()),
    };
    let source = match &column.fill {
        Fill::Name => column.field.name.clone(),
        Fill::Key(key) => key.clone(),
        Fill::Path(_) if declared.is_none() => {
            return Err(node.at.error("a lookup's column has no `from_path`", "move it to `schema`"));
        }
        _ => return Err(taken()),
    };
    if column.field.kind == FieldType::Record || column.field.mode == Mode::Repeated {
        return Err(node
            .at
            .error("a lookup's column holds single values", "use the type JSON for nested values"));
    }
    column.fill = Fill::Lookup { lookup: table.lookups.len(), column: source };
    Ok(())
}
