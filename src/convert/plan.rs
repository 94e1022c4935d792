//! A table's columns, laid out for converting.

use std::collections::HashMap;

use super::SetupError;
use super::bytes::Label;
use super::error::DataError;
use super::names::{Names, words};
use super::value::{Hasher, Scalar, ValueError};
use crate::config::{Column, Fill, Format, Mask, Shape, Table, Write};
use crate::schema::{Field, FieldType, Mode, Partitioning};

#[derive(Debug)]
pub struct Plan {
    pub table: Table,
    /// Every column at any depth. The table's own come first, in their order.
    pub slots: Vec<Slot>,
    /// The table's columns, then the members of each RECORD.
    pub groups: Vec<Group>,
    /// When flattening: the columns that are named after a nested key, such as `a_b_c` for `a` and `a_b`.
    pub named_after: HashMap<String, Vec<usize>>,
    /// The slots of a merge's primary key.
    pub primary_key: Vec<usize>,
}

#[derive(Debug)]
pub struct Slot {
    /// Its place in [`Plan::slots`].
    pub index: usize,
    pub label: Label,
    pub kind: Kind,
    pub mode: Mode,
    /// The texts that mean null.
    pub null_values: Vec<String>,
    pub currency: Option<String>,
    /// Whether its value is read back from the row, as a key, for `where` or to find the partition.
    pub is_watched: bool,
    /// Whether a value under its key is sure to be no masked column's.
    pub is_clear: bool,
    /// The name with those of its parents, for messages.
    pub path: String,
    type_label: String,
}

#[derive(Debug)]
pub enum Kind {
    Scalar(Scalar),
    Json,
    /// Any value is passed over.
    Redacted,
    /// With the index of its members' group.
    Record(usize),
}

/// The columns of one object that are filled from the file.
#[derive(Debug, Default)]
pub struct Group {
    pub names: Names,
    pub slots: Vec<usize>,
    pub required: Vec<usize>,
    /// The first keys of the `from` paths.
    pub paths: Vec<PathKey>,
}

/// A key on the way of some columns' `from`.
#[derive(Debug, Default)]
pub struct PathKey {
    pub key: String,
    /// The column whose path ends here.
    pub slot: Option<usize>,
    pub next: Vec<PathKey>,
}

impl PathKey {
    pub fn find<'a>(keys: &'a [Self], key: &str) -> Option<&'a Self> {
        let in_any_case = || keys.iter().find(|known| known.key.eq_ignore_ascii_case(key));
        keys.iter().find(|known| known.key == key).or_else(in_any_case)
    }

    fn insert(keys: &mut Vec<Self>, path: &[String], slot: usize) {
        let [key, rest @ ..] = path else { return };
        let known = match keys.iter().position(|known| known.key == *key) {
            Some(index) => &mut keys[index],
            None => keys.push_mut(Self { key: key.clone(), ..Self::default() }),
        };
        if rest.is_empty() { known.slot = Some(slot) } else { Self::insert(&mut known.next, rest, slot) }
    }
}

impl Plan {
    /// The index of the table's own group.
    pub const TOP: usize = 0;

    pub fn new(table: &Table) -> Result<Self, SetupError> {
        let mut plan = Self {
            table: table.clone(),
            slots: Vec::new(),
            groups: Vec::new(),
            named_after: HashMap::new(),
            primary_key: Vec::new(),
        };
        plan.add_group(&table.columns, "")?;
        if let Write::Merge(keys) = &table.write {
            plan.primary_key =
                keys.primary_key.iter().map(|name| plan.column(name)).collect::<Result<_, _>>()?;
        }
        Ok(plan)
    }

    pub fn top(&self) -> &Group {
        &self.groups[Self::TOP]
    }

    /// The slot of one of the table's own columns.
    pub fn column(&self, name: &str) -> Result<usize, SetupError> {
        let found = self.table.columns.iter().position(|column| column.field.is_named(name));
        found.ok_or_else(|| SetupError(format!("table {} has no column {name}", self.table.id)))
    }

    fn add_group(&mut self, columns: &[Column], parent: &str) -> Result<usize, SetupError> {
        let (index, first) = (self.groups.len(), self.slots.len());
        let mut group = Group::default();
        for (slot, column) in (first..).zip(columns) {
            let Column { field, fill, parse, mask, .. } = column;
            let path = format!("{parent}{}", field.name);
            let key = match fill {
                Fill::Name => Some(&field.name),
                Fill::Key(key) => Some(key),
                _ => None,
            };
            if let Some(key) = key {
                if !group.names.insert(key, slot) {
                    return Err(SetupError(format!(
                        "column {path} matches the key {key:?}, and so does another; change its `from`"
                    )));
                }
                if index == Self::TOP && self.table.format == Format::Normalized {
                    let name = words(key);
                    for (end, _) in name.match_indices('_') {
                        self.named_after.entry(name[..end].to_owned()).or_default().push(slot);
                    }
                } else if self.table.format != Format::Source {
                    PathKey::insert(&mut group.paths, &column.key_path, slot);
                }
                group.slots.push(slot);
                group.required.extend((field.mode == Mode::Required).then_some(slot));
            }
            let kind = match mask {
                Some(Mask::Redact) => Kind::Redacted,
                Some(Mask::Sha256 { key_variable }) => {
                    let key = key_variable.as_deref().map(|name| mask_key(name, &self.table)).transpose()?;
                    Kind::Scalar(Scalar::Hashed(Hasher::new(key.as_deref())))
                }
                None => {
                    Scalar::new(field, parse.as_ref(), &self.table.timezone).map_or(Kind::Json, Kind::Scalar)
                }
            };
            self.slots.push(Slot {
                index: slot,
                label: Label::new(&field.name),
                is_clear: mask.is_none()
                    && matches!(kind, Kind::Scalar(_))
                    && self.table.shape == Shape::Objects,
                mode: if matches!(kind, Kind::Redacted) { Mode::Nullable } else { field.mode },
                kind,
                null_values: column.null_values.clone().unwrap_or_else(|| {
                    let in_cells =
                        self.table.csv.null_values.iter().filter(|_| index == Self::TOP && key.is_some());
                    self.table.null_values.iter().chain(in_cells).cloned().collect()
                }),
                currency: column.currency.clone(),
                is_watched: index == Self::TOP && is_watched(&self.table, field),
                path,
                type_label: field.type_label(),
            });
        }
        self.groups.push(group);
        let has_members = |column: &Column| column.field.kind == FieldType::Record && column.mask.is_none();
        for (slot, column) in (first..).zip(columns).filter(|(_, column)| has_members(column)) {
            let parent = format!("{}.", self.slots[slot].path);
            self.slots[slot].kind = Kind::Record(self.add_group(&column.members, &parent)?);
        }
        Ok(index)
    }
}

/// A line break at the end of a secret is an accident of how it was stored.
fn mask_key(variable: &str, table: &Table) -> Result<Vec<u8>, SetupError> {
    let key = std::env::var_os(variable).unwrap_or_default();
    match key.as_encoded_bytes().trim_ascii_end() {
        [] => Err(SetupError(format!(
            "the `mask_key` of {} names the environment variable {variable}, which is not set; put the key in it",
            table.id
        ))),
        key => Ok(key.into()),
    }
}

fn is_watched(table: &Table, field: &Field) -> bool {
    let merged = match &table.write {
        Write::Merge(keys) => keys.primary_key.iter().chain(&keys.order_by).collect(),
        _ => Vec::new(),
    };
    let compared = table.conditions.iter().map(|condition| &condition.column);
    let keys =
        table.lookups.iter().map(|lookup| &lookup.on).chain(merged).chain(compared).map(String::as_str);
    keys.chain(table.layout.partitioning.as_ref().and_then(Partitioning::field))
        .any(|name| field.is_named(name))
}

impl Slot {
    pub fn is_masked(&self) -> bool {
        matches!(self.kind, Kind::Redacted | Kind::Scalar(Scalar::Hashed(_)))
    }

    /// Whether `text` is one of the column's `null_values`.
    #[inline]
    pub fn is_null_marker(&self, text: &[u8]) -> bool {
        self.null_values.iter().any(|null| null.as_bytes() == text.trim_ascii())
    }

    #[cold]
    pub fn error(&self, reason: impl Into<String>) -> DataError {
        DataError::in_column(&self.path, reason)
    }

    /// The error of a value, given as messages show it, that does not fit.
    #[cold]
    pub fn bad_value(&self, shown: &str, ValueError(why): ValueError) -> DataError {
        let colon = if why.is_empty() { "" } else { ": " };
        self.error(format!("expected {}, found {shown}{colon}{why}", self.type_label))
    }

    #[cold]
    pub fn missing(&self) -> DataError {
        self.error(format!(
            "the column is a REQUIRED {}, but has no value; give it one, or make it NULLABLE",
            self.type_label
        ))
    }
}

/// The error of a key or header (`what`) that no column matches.
#[cold]
pub fn unknown(what: &str, path: &str) -> DataError {
    DataError::in_column(
        path,
        format!("no column matches this {what}; add one, or set `unknown_fields` to ignore, rescue or add"),
    )
}
