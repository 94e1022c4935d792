//! What was seen, as columns.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;

use super::dates::{DateReading, Dates};
use super::kinds::{Kinds, markers};
use super::naming;
use super::numbers::Style;
use super::tree::{Members, Seen};
use crate::config::names::MOST_COLUMNS;
use crate::config::{Column, Fill, Parse};
use crate::convert::names::words;
use crate::schema::{Field, FieldType, Mode};

/// Words in the names of columns that hold times.
const TIME_WORDS: [&str; 10] =
    ["at", "created", "date", "day", "modified", "on", "time", "timestamp", "ts", "updated"];

/// What a sample leaves for its owner to settle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    Irregular,
    NoValues,
    DayOrMonth,
    DecimalMark,
    NoZone,
    Markers,
    Epoch,
    Serial,
    JsonText,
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
            Self::Markers => "its `null_values` stand among values of another type, and are read as null.",
            Self::Epoch => "the numbers may count from 1970. For a time, set the type TIMESTAMP.",
            Self::Serial => "the numbers may be a spreadsheet's days. For a date, set the type DATE and `parse: excel`.",
            Self::JsonText => "the strings hold JSON objects, and are read as such. To keep them as text, set the type STRING.",
        })
    }
}

/// How the file's cells are read.
#[derive(Clone, Copy)]
pub struct Cells {
    pub style: Style,
    /// The markers that stand for null in every column.
    pub nulls: u32,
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

    fn any(&self, test: impl Fn(&Seen) -> bool) -> bool {
        self.seen.iter().any(|seen| test(seen))
    }

    /// Beside objects, an empty array is how PHP writes one that has no members.
    pub fn is_repeated(&self) -> bool {
        self.any(|seen| seen.repeated || matches!(seen.declared, Some((_, Mode::Repeated))))
            || (self.any(|seen| seen.has_empty_array) && !self.any(|seen| seen.object.is_some()))
    }

    pub fn shape(&self) -> Structure<'a> {
        let objects: Vec<_> = self.seen.iter().filter_map(|seen| seen.object.as_ref()).collect();
        let (kinds, has_objects) = (self.kinds(), self.any(|seen| seen.has_plain_object));
        let declared = self.seen.iter().find_map(|seen| seen.declared).map(|(kind, _)| kind);
        match (objects.is_empty(), kinds.is_empty()) {
            _ if self.any(|seen| seen.opaque) => Structure::Opaque,
            _ if let Some(kind) = declared.filter(|&kind| kind != FieldType::Record) => {
                Structure::Known(kind)
            }
            (true, _) => Structure::Plain(kinds),
            (false, true) if !has_objects && self.any(|seen| seen.has_geometry) => {
                Structure::Known(FieldType::Geography)
            }
            (false, true) => Structure::Objects(objects),
            (false, false) if !has_objects && !self.any(|seen| seen.has_geometry) => {
                Structure::Known(FieldType::String)
            }
            (false, false) => Structure::Opaque,
        }
    }
}

pub enum Structure<'a> {
    Plain(Kinds),
    Objects(Vec<&'a Members>),
    Known(FieldType),
    /// Only JSON holds the values.
    Opaque,
}

/// Chooses types, and keeps the doubts that come up.
pub struct Chooser<'a> {
    dates: &'a Dates,
    pub cells: Cells,
    /// Whether a column may get `parse`, `null_values` or `currency`, which a live table does not record.
    pub adds_keys: bool,
    /// Those that were given for the table, and that a column's own list has to repeat.
    pub null_values: Vec<String>,
    pub doubts: BTreeMap<Doubt, Vec<String>>,
}

impl<'a> Chooser<'a> {
    pub fn new(dates: &'a Dates) -> Self {
        Self {
            dates,
            cells: Cells { style: Style::Point, nulls: 0 },
            adds_keys: true,
            null_values: Vec::new(),
            doubts: BTreeMap::new(),
        }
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
            // A key with a dot is also a path, unless another column has taken its first part.
            let path_of =
                |(first, _): (&str, &str)| !sources.iter().any(|other| other.key.eq_ignore_ascii_case(first));
            let is_path = source.key.split_once('.').is_some_and(path_of);
            let key_path =
                if is_path { source.key.split('.').map(str::to_owned).collect() } else { Vec::new() };
            Column { fill, key_path, ..self.column(source, name, members, &path) }
        };
        sources.iter().zip(names).map(column).collect()
    }

    /// `members` are the columns for the keys of the source's objects.
    pub fn column(&mut self, source: &KeySamples, name: String, members: Vec<Column>, path: &str) -> Column {
        let is_text = source.any(|seen| seen.has_json_text) && !source.any(|seen| seen.has_plain_object);
        let mut column = match source.shape() {
            Structure::Plain(kinds) => self.plain(&kinds, source.is_repeated(), path),
            Structure::Known(kind) => of_type(kind),
            Structure::Objects(_) if !members.is_empty() => {
                if is_text {
                    self.doubt(Doubt::JsonText, path);
                }
                Column { members, ..of_type(FieldType::Record) }
            }
            Structure::Objects(_) | Structure::Opaque => of_type(FieldType::Json),
        };
        if source.is_repeated() && column.field.kind != FieldType::Json {
            column.field.mode = Mode::Repeated;
        }
        column.field.name = name;
        column
    }

    fn plain(&mut self, kinds: &Kinds, repeated: bool, path: &str) -> Column {
        let has_own_markers = kinds.markers & !self.cells.nulls != 0;
        let needs_keys = has_own_markers || kinds.numbers.is_percent;
        // To any other type blank text is null, which an array cannot hold.
        if (needs_keys && !self.adds_keys) || (repeated && (kinds.has_blank || kinds.markers != 0)) {
            return of_type(FieldType::String);
        }
        let mut column = self.typed(kinds, path).unwrap_or_else(|| of_type(FieldType::String));
        // Among text a marker is text too, unless only the text is in quotes.
        let is_typed = column.field.kind != FieldType::String || column.field.mode == Mode::Repeated;
        if has_own_markers && kinds.has_value && (is_typed || !kinds.mixes_quoting) {
            column.null_values =
                Some(markers(kinds.markers).chain(self.null_values.iter().cloned()).collect());
            self.doubt(Doubt::Markers, path);
        }
        column
    }

    /// `None` for text.
    fn typed(&mut self, kinds: &Kinds, path: &str) -> Option<Column> {
        let numbers = kinds.numbers;
        let doubt = match (numbers.kind(self.cells.style), self.dates.reading(kinds.not_dates)) {
            _ if !kinds.has_value => Doubt::NoValues,
            _ if !kinds.not_bool => return Some(of_type(FieldType::Bool)),
            (Some(kind), _) => {
                let is_named_for_time =
                    words(&naming::spaced(path)).split('_').any(|word| TIME_WORDS.contains(&word));
                match numbers.digits.filter(|_| is_named_for_time) {
                    Some((10, 10) | (13, 13) | (16, 16)) => self.doubt(Doubt::Epoch, path),
                    Some((5, 5)) => self.doubt(Doubt::Serial, path),
                    _ => {}
                }
                let currency = numbers.currency.filter(|_| self.adds_keys).map(str::to_owned);
                return Some(Column {
                    parse: numbers.is_percent.then_some(Parse::Percent),
                    currency,
                    ..of_type(kind)
                });
            }
            (_, DateReading::Certain { kind, parse, names_no_zone }) => {
                if names_no_zone {
                    self.doubt(Doubt::NoZone, path);
                }
                return Some(Column { parse, ..of_type(kind) });
            }
            (_, DateReading::DayOrMonth) => Doubt::DayOrMonth,
            _ if numbers.could_be_numbers() => Doubt::DecimalMark,
            _ if self.adds_keys && !kinds.not_bytes => return Some(of_type(FieldType::Bytes)),
            _ if self.adds_keys && !kinds.not_array && kinds.has_list => {
                let kind = if kinds.not_integer_array { FieldType::String } else { FieldType::Int64 };
                return Some(Field::new("", kind).with_mode(Mode::Repeated).into());
            }
            _ => return None,
        };
        self.doubt(doubt, path);
        None
    }
}

/// A column that has no name yet.
fn of_type(kind: FieldType) -> Column {
    Field::new("", kind).into()
}
