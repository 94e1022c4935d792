//! The `csv` options that a survey has found, as keys with their reasons.

use serde_json::{Value, json};

use crate::config::{CsvOptions, Delimiter, Export, keys};
use crate::convert::error::quoted;
use crate::convert::survey::columns::{Cells, KeySamples};
use crate::convert::survey::kinds::{Kinds, SURE_MARKERS, markers};
use crate::convert::survey::numbers::Style;
use crate::convert::survey::tree::Members;
use crate::convert::survey::{Decision, word_for};

/// What a person should know about the options, beside their values.
#[derive(Default)]
pub struct Remarks {
    pub is_sheet: bool,
    pub rival_delimiter: Option<Delimiter>,
    pub is_header_certain: bool,
    /// Whether rows have more cells than the header has names.
    pub lacks_names: bool,
    /// The label of a row that is kept although it says that it is a total.
    pub kept_total: Option<String>,
    /// The title of what seems to be a second table below the first.
    pub second_table: Option<String>,
}

impl Remarks {
    pub fn comments(&self) -> impl Iterator<Item = String> {
        let total = self.kept_total.iter().map(|label| {
            format!(
                "The row {} is loaded, as it does not add up the others. If it is a total, set `csv.footer`.",
                quoted(label.as_bytes())
            )
        });
        total.chain(self.second_table.iter().map(|title| {
            format!(
                "Not certain: another table seems to start at {}. Its rows are loaded too; split the file.",
                quoted(title.as_bytes())
            )
        }))
    }

    pub fn decisions(&self, options: &CsvOptions) -> Vec<Decision> {
        let mut all = Vec::new();
        let mut decide = |key, value: Option<Value>, why: &str| {
            all.extend(value.map(|value| Decision { key, value, why: why.into() }))
        };
        let flag = |is_set: bool| is_set.then_some(json!(true));
        let count = |count: usize, usual: usize| (count != usual).then_some(json!(count));
        let mark = |mark: Option<u8>| json!(mark.map_or("none".into(), |mark| char::from(mark).to_string()));
        if !self.is_sheet {
            let usual =
                options.dialect.map_or_else(CsvOptions::default, |export| export.options(options.delimiter));
            let why = match options.dialect {
                Some(Export::Postgres) => "\\N is null, and a backslash escapes. MySQL writes the same.",
                Some(Export::MySql) => "\\N is null, and a backslash escapes.",
                Some(Export::CloudSql) => "\"N is null.",
                _ => "\\N is null, and quotes are text.",
            };
            decide("csv.dialect", options.dialect.map(|export| json!(word_for(keys::EXPORTS, &export))), why);
            let rival = self.rival_delimiter.map(|rival| {
                format!("Not certain: {} also splits the rows.", quoted(spelled(rival).as_bytes()))
            });
            decide(
                "csv.delimiter",
                options.delimiter.map(|delimiter| json!(spelled(delimiter))),
                &rival.unwrap_or_default(),
            );
            let why = if options.quote.is_some() {
                "Cells are within these quotes."
            } else {
                "Quotes do not pair up, so they are text."
            };
            decide("csv.quote", (options.quote != usual.quote).then(|| mark(options.quote)), why);
            decide(
                "csv.escape",
                (options.escape != usual.escape).then(|| mark(options.escape)),
                "It stands before a quote or a delimiter in a cell.",
            );
            decide("csv.trim", flag(options.trim), "The cells are padded with spaces.");
        }
        decide(
            "csv.comment",
            options.comment.as_ref().map(|mark| json!(mark)),
            "Lines that start with this are not loaded.",
        );
        decide(
            "csv.skip_rows",
            count(options.skip_rows, 0),
            "These lines stand above the table, and are not loaded.",
        );
        let why = match (options.header, self.is_header_certain) {
            (Some(true), true) => "",
            (Some(true), false) => {
                "Not certain: the first row is worded like names. If it is data, set false."
            }
            (_, true) => "The first row is data like the others.",
            (_, false) => {
                "Not certain: the first row is loaded as data. If it has names, infer with --header true."
            }
        };
        decide("csv.header", options.header.map(Value::from), why);
        decide(
            "csv.header_prefix",
            options.header_prefix.as_ref().map(|prefix| json!(prefix)),
            "The names follow this.",
        );
        decide("csv.header_rows", count(options.header_rows, 1), "The names are joined from these rows.");
        decide(
            "csv.row_names",
            flag(options.row_names),
            "The header has no cell for the first column, as R writes it.",
        );
        decide(
            "csv.skip_after_header",
            options.skip_after_header.map(Value::from),
            "Units or dashes stand below the header.",
        );
        let why = match self.lacks_names {
            true => {
                "Not certain: rows have more cells than the header. Check that no value holds the delimiter."
            }
            false => "Some rows end early, or have further empty cells. Missing cells are null.",
        };
        decide("csv.jagged_rows", flag(options.jagged_rows && (!self.is_sheet || self.lacks_names)), why);
        let rows = Some(&options.drop_rows).filter(|patterns| !patterns.is_empty());
        decide(
            "csv.drop_rows",
            rows.map(|patterns| json!(patterns)),
            "These rows add up others. To load them, set `footer: []` instead.",
        );
        let why = match options.footer.as_deref() {
            Some([]) => "Rows that look like totals are loaded too.",
            _ => "These last rows are totals or notes. To load them, set [].",
        };
        decide("csv.footer", options.footer.as_ref().map(|patterns| json!(patterns)), why);
        let why = if options.decimal_comma == Some(true) {
            "1,5 is one and a half."
        } else {
            "1,234 is a thousand and more."
        };
        decide("csv.decimal_comma", options.decimal_comma.map(Value::from), why);
        let nulls = Some(&options.null_values).filter(|markers| !markers.is_empty());
        decide("csv.null_values", nulls.map(|markers| json!(markers)), "These are null in every column.");
        all
    }
}

fn spelled(delimiter: Delimiter) -> String {
    match delimiter.as_bytes() {
        b"" => "whitespace".into(),
        b"\t" => "tab".into(),
        text => String::from_utf8_lossy(text).into_owned(),
    }
}

/// Chooses the decimal mark, and the markers that are null in every column, and sets those that need to be.
pub fn settle_numbers(members: &Members, options: &mut CsvOptions, may_add_nulls: bool) -> Cells {
    let columns: Vec<_> = KeySamples::in_any_case(&[members]).iter().map(KeySamples::kinds).collect();
    let point = columns.iter().any(|kinds| kinds.numbers.point.shows_mark());
    let comma = columns.iter().any(|kinds| kinds.numbers.comma.shows_mark());
    // Semicolons are what spreadsheets use where the comma is the decimal mark.
    let doubts_point = options.delimiter.is_none_or(|delimiter| delimiter == b';'.into());
    let style = match (options.decimal_comma, point, comma) {
        (Some(true), ..) => Style::Comma,
        (Some(false), ..) => Style::Point,
        (_, false, false) => Style::Unknown { doubts_point },
        (_, _, true) if doubts_point || !point => Style::Comma,
        _ => Style::Point,
    };
    let is_grouped = |kinds: &Kinds| kinds.numbers.point.grouped && kinds.numbers.kind(style).is_some();
    options.decimal_comma = options.decimal_comma.or(match style {
        Style::Comma => Some(true),
        Style::Point if doubts_point || columns.iter().any(is_grouped) => Some(false),
        _ => None,
    });
    let nulls = columns.iter().fold(0, |all, kinds| all | kinds.markers)
        & if may_add_nulls { SURE_MARKERS } else { 0 };
    options.null_values.extend(markers(nulls));
    Cells { style, nulls }
}
