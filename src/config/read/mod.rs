//! A YAML tree to checked tables. Reading goes on after an error, so that one run reports many.

mod added;
mod after_load;
mod columns;
mod conditions;
mod csv;
mod layout;
mod masks;
mod node;
mod reading;
mod selecting;
mod types;
mod writing;

use std::collections::HashMap;
use std::sync::Arc;

use node::{Checked, Entry, Log};

use super::error::{ConfigErrors, quoted, suggest};
use super::route::{Glob, Rule};
use super::yaml::{self, Node};
use super::{Column, Files, Format, Table, keys, names};
use crate::schema::{Field, FieldType, Mode, TableId};

pub fn tables(
    name: &str,
    bytes: &[u8],
    dataset: &str,
    files: &mut Files,
) -> Result<Vec<(Table, Rule)>, ConfigErrors> {
    let documents = yaml::parse(name, bytes).map_err(|error| ConfigErrors::new(vec![error]))?;
    let log = Log::default();
    let (mut tables, mut lines) = (Vec::new(), HashMap::new());
    for node in documents.iter().filter_map(|document| log.keep(document.list("tables"))).flatten() {
        let Some(entry) = log.keep(Entry::new(node, &keys::TABLE, &log)) else { continue };
        let id = id(&entry, dataset);
        // SQLite, and datasets that are set to, ignore letter case in table names. SQLite has no projects.
        if let Some(id) = &id
            && let Some(line) =
                lines.insert([&id.dataset, &id.name].map(|name| name.to_lowercase()), node.at.line)
        {
            let what = format!("the table {} is already defined on line {line}", quoted(&id.to_string()));
            log.add(
                node.at
                    .error(what, "remove or rename one; `match` can give a table several kinds of file name"),
            );
        }
        let id = id.unwrap_or_else(|| TableId::new("", ""));
        let rule = Rule::new(&id.name, entry.read("match", globs).unwrap_or_default());
        tables.push((table(&entry, id, files), rule));
    }
    if log.count() == 0 { Ok(tables) } else { Err(ConfigErrors::new(log.into_errors())) }
}

fn id(entry: &Entry, default_dataset: &str) -> Option<TableId> {
    let name = entry.read("name", |node| node.legal("a legal table name", names::check_table));
    let dataset = match entry.get("dataset") {
        Some(node) => node.legal("a legal dataset name", names::check_dataset),
        None => {
            let (name, what) =
                (entry.get("name")?, || format!("{} is not a legal dataset name", quoted(default_dataset)));
            let checked = names::check_dataset(default_dataset).map(|()| default_dataset.to_owned());
            checked.map_err(|rule| name.at.error(what(), format!("change --dataset: {rule}")))
        }
    };
    let project = entry.read("project", |node| node.legal("the id of a project", names::check_project));
    Some(TableId { project, ..TableId::new(entry.log.keep(dataset)?, name?) })
}

fn globs(node: &Node) -> Checked<Vec<Glob>> {
    if node.items().is_empty() {
        return Err(node
            .at
            .error("`match` is empty", "give a glob, or remove the key to match by table name"));
    }
    node.each(|item| {
        let text = item.text()?;
        let pattern = text.trim_start_matches('!');
        if pattern.is_empty()
            || pattern.starts_with("gs://")
            || pattern.starts_with('/')
            || pattern.ends_with('/')
        {
            return Err(item.is_not(
                "a glob on an object's name",
                "leave out the bucket and outer slashes, as in `orders/**`",
            ));
        }
        Glob::new(text).map_err(|error| item.is_not("a glob", error.kind().to_string()))
    })
}

/// The result means nothing if an error was logged.
fn table(entry: &Entry, id: TableId, files: &mut Files) -> Table {
    let before = entry.log.count();
    let columns = entry.read("schema", |node| columns::schema(node, entry.log, files)).unwrap_or_default();
    let mut table = Table::new(id, columns);
    table.format = entry.read("format", |node| node.word("a format", keys::FORMATS)).unwrap_or(Format::Json);
    // Other keys refer to columns and depend on the format; after an error in those they would all seem wrong.
    let is_sound = entry.log.count() == before && !table.columns.is_empty();
    selecting::options(entry, &mut table);
    reading::options(entry, &mut table);
    after_load::options(entry, &mut table, files);
    layout::settings(entry, &mut table.layout);
    if is_sound {
        added::columns(entry, &mut table, files);
        masks::options(entry, &mut table);
        table.conditions = entry.read("where", |node| conditions::read(node, &table)).unwrap_or_default();
        layout::arrangement(entry, &mut table);
        writing::options(entry, &mut table);
        reading::fit_format(entry, &mut table);
        entry.read("schema", |node| columns::check_count(node, &table.columns));
    }
    table
}

/// The content of the file that `node` names.
fn fetch(node: &Node, files: &mut Files) -> Checked<Arc<[u8]>> {
    files(node.text()?).map_err(|error| {
        let what = format!("cannot read {}: {error}", node.shown());
        node.at.error(what, "give the path of a readable file, relative to this one")
    })
}

/// The top-level column that `node` names, which must hold single values of a type that `suits`.
fn column<'a>(
    node: &Node,
    columns: &'a [Column],
    role: &str,
    suits: impl Fn(FieldType) -> bool,
) -> Checked<&'a Field> {
    let name = node.text()?;
    let fields = || columns.iter().map(|column| &column.field);
    let field = fields().find(|field| field.is_named(name)).ok_or_else(|| {
        let fix = match name {
            _ if name.contains('.') => format!("a member of a RECORD cannot be {role}"),
            _ if name.contains(',') => "write several columns as a list: `[a, b]`".into(),
            _ => suggest(name, &fields().map(|field| &field.name).collect::<Vec<_>>()),
        };
        node.is_not("a top-level column of the table", fix)
    })?;
    if field.mode != Mode::Repeated && suits(field.kind) {
        return Ok(field);
    }
    let own_names = FieldType::SPELLINGS.iter().filter(|&&(name, kind)| suits(kind) && kind.name() == name);
    let suitable: Vec<_> = own_names.map(|&(name, _)| name).collect();
    let what = format!("{} is {} and cannot be {role}", node.shown(), field.type_label());
    Err(node.at.error(what, format!("use a column that is not REPEATED, of type {}", suitable.join(", "))))
}

/// The names of the different columns that `node` lists, as [`column`] checks them.
fn column_list(
    node: &Node,
    columns: &[Column],
    role: &str,
    suits: fn(FieldType) -> bool,
) -> Checked<Vec<String>> {
    let mut names = Vec::new();
    for item in node.items() {
        let name = column(item, columns, role, suits)?.name.clone();
        if names.contains(&name) {
            return Err(item.at.error(format!("{} is listed twice", item.shown()), "remove one"));
        }
        names.push(name);
    }
    Ok(names)
}

/// Whether BigQuery can sort values of this type.
fn is_ordered(kind: FieldType) -> bool {
    !matches!(kind, FieldType::Json | FieldType::Geography | FieldType::Record)
}

/// Whether values of this type can identify a row.
fn is_key(kind: FieldType) -> bool {
    is_ordered(kind) && kind != FieldType::Float64
}
