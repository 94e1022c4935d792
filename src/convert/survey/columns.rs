//! What was seen, as columns.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;

use super::dates::{DateReading, Dates};
use super::kinds::Kinds;
use super::naming;
use super::numbers::Style;
use super::tree::{Members, Seen};
use crate::config::names::MOST_COLUMNS;
use crate::config::{Column, Fill, Parse};
use crate::schema::{Field, FieldType, Mode};

/// What a sample leaves for its owner to settle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    Irregular,
    NoValues,
    DayOrMonth,
    DecimalMark,
    NoZone,
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Irregular => {
                "each record is kept whole, as not all are objects with keys that a table has room for."
            }
            Self::NoValues => "the sample has no values, so the type is a guess.",
            Self::DayOrMonth => {
                "day and month could be either way round. For a date, set `parse`, such as \"%d/%m/%Y\"."
            }
            Self::DecimalMark => "the decimal mark is not certain. For a number, set `csv.decimal_comma`.",
            Self::NoZone => "the times name no zone and are read as UTC. If they are local, set `timezone`.",
        })
    }
}

/// How the file's cells are read.
#[derive(Clone, Copy)]
pub struct Cells {
    pub style: Style,
    /// The markers that stand for null.
    pub nulls: u16,
}

/// A key, and what was seen under it and under its other spellings.
pub struct KeySamples<'a> {
    pub key: &'a str,
    pub seen: Vec<&'a Seen>,
}

impl<'a> KeySamples<'a> {
    /// Puts together the keys whose `identity` is the same.
    pub fn gather(
        keys: impl Iterator<Item = (&'a str, &'a Seen)>,
        identity: impl Fn(&str) -> String,
    ) -> Vec<Self> {
        let (mut sources, mut places) = (Vec::<Self>::new(), HashMap::new());
        for (key, seen) in keys {
            let place = *places.entry(identity(key)).or_insert(sources.len());
            match sources.get_mut(place) {
                Some(source) => source.seen.push(seen),
                None => sources.push(Self { key, seen: vec![seen] }),
            }
        }
        sources
    }

    /// Keys that differ only in letter case are one column, unless some object has both.
    pub fn in_any_case(objects: &[&'a Members]) -> Vec<Self> {
        let clashing =
            objects.iter().flat_map(|members| members.list.iter().filter(|member| members.clashes(member)));
        let clashing: HashSet<_> = clashing.map(|member| member.key.to_lowercase()).collect();
        Self::gather(objects.iter().flat_map(|members| members.keys()), |key| {
            Some(key.to_lowercase()).filter(|lower| !clashing.contains(lower)).unwrap_or_else(|| key.into())
        })
    }

    pub fn kinds(&self) -> Kinds {
        self.seen.iter().fold(Kinds::default(), |all, seen| all.joined(seen.kinds))
    }

    pub fn is_repeated(&self) -> bool {
        self.seen.iter().any(|seen| seen.repeated)
    }

    pub fn shape(&self) -> Structure<'a> {
        let objects: Vec<_> = self.seen.iter().filter_map(|seen| seen.object.as_ref()).collect();
        let kinds = self.kinds();
        match (objects.is_empty(), kinds.is_empty()) {
            _ if self.seen.iter().any(|seen| seen.opaque) => Structure::Opaque,
            (true, _) => Structure::Plain(kinds),
            (false, true) => Structure::Objects(objects),
            (false, false) => Structure::Opaque,
        }
    }
}

pub enum Structure<'a> {
    Plain(Kinds),
    Objects(Vec<&'a Members>),
    /// Only JSON holds the values.
    Opaque,
}

/// Chooses types, and keeps the doubts that come up.
pub struct Chooser<'a> {
    dates: &'a Dates,
    pub cells: Cells,
    pub doubts: BTreeMap<Doubt, Vec<String>>,
}

impl<'a> Chooser<'a> {
    pub fn new(dates: &'a Dates) -> Self {
        Self { dates, cells: Cells { style: Style::Point, nulls: 0 }, doubts: BTreeMap::new() }
    }

    pub fn doubt(&mut self, doubt: Doubt, path: &str) {
        self.doubts.entry(doubt).or_default().push(path.to_owned());
    }

    /// The columns of a new table. The largest RECORDs become JSON until BigQuery has room for all.
    pub fn table_columns(&mut self, members: &Members) -> Vec<Column> {
        let mut columns = self.columns(&[members], "");
        while Column::count(&columns) > MOST_COLUMNS
            && let Some(largest) = columns.iter_mut().max_by_key(|column| Column::count(&column.members))
        {
            largest.members.clear();
            largest.field = Field::new(&largest.field.name, FieldType::Json);
            let inside = format!("{}.", largest.field.name);
            self.doubts.retain(|_, paths| {
                paths.retain(|path| !path.starts_with(&inside));
                !paths.is_empty()
            });
        }
        columns
    }

    fn columns(&mut self, objects: &[&Members], parent: &str) -> Vec<Column> {
        let sources = KeySamples::in_any_case(objects);
        let names = naming::distinct(&sources.iter().map(|source| source.key).collect::<Vec<_>>());
        let column = |(source, name): (&KeySamples, String)| {
            let path = format!("{parent}{name}");
            let members = match source.shape() {
                Structure::Objects(objects) => self.columns(&objects, &format!("{path}.")),
                _ => Vec::new(),
            };
            let fill = if name == source.key { Fill::Name } else { Fill::Key(source.key.to_owned()) };
            Column { fill, ..self.column(source, name, members, &path) }
        };
        sources.iter().zip(names).map(column).collect()
    }

    /// `members` are the columns for the keys of the source's objects.
    pub fn column(&mut self, source: &KeySamples, name: String, members: Vec<Column>, path: &str) -> Column {
        let (kind, parse) = match source.shape() {
            Structure::Plain(kinds) => self.plain(&kinds, source.is_repeated(), path),
            Structure::Objects(_) if !members.is_empty() => (FieldType::Record, None),
            Structure::Objects(_) | Structure::Opaque => (FieldType::Json, None),
        };
        let mode =
            if source.is_repeated() && kind != FieldType::Json { Mode::Repeated } else { Mode::Nullable };
        Column { field: Field::new(name, kind).with_mode(mode), members, fill: Fill::Name, parse }
    }

    fn plain(&mut self, kinds: &Kinds, repeated: bool, path: &str) -> (FieldType, Option<Parse>) {
        const TEXT: (FieldType, Option<Parse>) = (FieldType::String, None);
        // To any other type blank text is null, which an array cannot hold.
        if kinds.markers & !self.cells.nulls != 0 || (repeated && kinds.has_blank) {
            return TEXT;
        }
        let doubt = match (kinds.numbers.kind(self.cells.style), self.dates.reading(kinds.not_dates)) {
            _ if !kinds.has_value => Doubt::NoValues,
            _ if !kinds.not_bool => return (FieldType::Bool, None),
            (Some(kind), _) => return (kind, None),
            (_, DateReading::Certain { kind, parse, names_no_zone }) => {
                if names_no_zone {
                    self.doubt(Doubt::NoZone, path);
                }
                return (kind, parse);
            }
            (_, DateReading::DayOrMonth) => Doubt::DayOrMonth,
            _ if kinds.numbers.could_be_numbers() => Doubt::DecimalMark,
            _ => return TEXT,
        };
        self.doubt(doubt, path);
        TEXT
    }
}
