//! The keys that say how files are read, and which of them each format allows.

use encoding_rs::{Encoding, REPLACEMENT};
use jiff::tz::{Offset, TimeZone};

use super::csv;
use super::node::{Checked, Entry};
use crate::config::error::nearest;
use crate::config::route::Glob;
use crate::config::yaml::Node;
use crate::config::{
    Column, Envelope, Fill, Format, Globs, OnTypeChange, Shape, Table, Tolerance, UnknownFields, Write, keys,
};
use crate::schema::{Field, FieldType, Mode};

/// About what one request can convert before its deadline.
const DIRECT_ABOVE: u64 = 16 << 30;

pub fn options(entry: &Entry, table: &mut Table) {
    table.records_at = entry.read("records_at", key_path).unwrap_or_default();
    table.explode = entry.read("explode", key_path).unwrap_or_default();
    table.shape = entry.read("shape", |node| node.word("a shape", keys::SHAPES)).unwrap_or(table.shape);
    table.names_at = entry.read("names_at", key_path).unwrap_or_default();
    table.members = entry.read("members", |node| node.each(glob)).map(Globs);
    table.sheet = entry.read("sheet", Node::string);
    table.null_values = entry.read("null_values", |node| node.each(Node::string)).unwrap_or_default();
    table.envelope = entry.read("envelope", |node| node.word("an envelope", keys::ENVELOPES));
    table.encoding = entry.read("encoding", encoding);
    table.timezone = entry.read("timezone", timezone).unwrap_or(TimeZone::UTC);
    table.csv = entry
        .read("csv", |node| Entry::new(node, &keys::CSV, entry.log))
        .map(|entry| csv::options(&entry))
        .unwrap_or_default();
    table.max_bad_rows = entry.read("max_bad_rows", tolerance).unwrap_or(table.max_bad_rows);
    let picks_columns = matches!(table.format, Format::Frame | Format::Normalized);
    table.unknown_fields = entry
        .read("unknown_fields", |node| node.word("a value of `unknown_fields`", keys::UNKNOWN_FIELDS))
        .unwrap_or(if picks_columns { UnknownFields::Ignore } else { UnknownFields::Reject });
}

/// A dotted path, or a list of keys for those that have dots in them.
fn key_path(node: &Node) -> Checked<Vec<String>> {
    let Some(text) = node.scalar() else { return node.each(Node::string) };
    if text.split('.').any(str::is_empty) || text.starts_with("$.") || text.ends_with(']') {
        return Err(
            node.is_not("a path of keys", "write the keys alone, as in `data.items` or `[data, items]`")
        );
    }
    Ok(text.split('.').map(str::to_owned).collect())
}

fn glob(node: &Node) -> Checked<Glob> {
    Glob::new(node.text()?).map_err(|error| node.is_not("a glob", error.kind().to_string()))
}

fn encoding(node: &Node) -> Checked<&'static Encoding> {
    let label = node.text()?.to_ascii_lowercase();
    let label = match label.as_str() {
        "utf-8-sig" | "utf_8_sig" => "utf-8",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        other => other,
    };
    // Python's spellings, such as `latin-1` and `utf_16_le`, differ from the standard's in punctuation.
    let bare = label.replace(['_', '-'], "");
    let spellings = [
        label.to_owned(),
        label.replace('_', "-"),
        label.replace('-', "_"),
        bare.replace("utf", "utf-"),
        bare,
    ];
    let found = spellings.iter().find_map(|label| Encoding::for_label(label.as_bytes()));
    let fix = "use a name such as utf-8, utf-16le, windows-1252, iso-8859-2, shift_jis or gbk";
    found.filter(|&encoding| encoding != REPLACEMENT).ok_or_else(|| node.is_not("a known encoding", fix))
}

fn timezone(node: &Node) -> Checked<TimeZone> {
    let text = node.text()?;
    let offset = || jiff::fmt::strtime::parse("%:z", text).ok()?.offset().map(Offset::to_time_zone);
    let named = || TimeZone::get(text).ok().filter(|zone| !zone.is_unknown());
    let zone = if text.eq_ignore_ascii_case("UTC") { Some(TimeZone::UTC) } else { named().or_else(offset) };
    zone.ok_or_else(|| {
        let known: Vec<_> = jiff::tz::db().available().map(|name| name.to_string()).collect();
        let general = || "use an IANA name such as Europe/Berlin, or an offset such as \"+05:30\"".into();
        node.is_not(
            "a known time zone",
            nearest(text, &known).map_or_else(general, |near| format!("did you mean `{near}`?")),
        )
    })
}

fn tolerance(node: &Node) -> Checked<Tolerance> {
    let text = node.text()?;
    let read = match text.strip_suffix('%') {
        Some(share) => {
            share.trim().parse().ok().filter(|share| (0.0..=100.0).contains(share)).map(Tolerance::Percent)
        }
        None if text.eq_ignore_ascii_case("all") => Some(Tolerance::All),
        None => node.count(0..=u64::MAX).ok().map(Tolerance::Rows),
    };
    read.ok_or_else(|| {
        node.is_not("a number of bad rows", "give a count such as 10, a percentage such as 0.5%, or `all`")
    })
}

/// Refuses the keys that the format has no use for, and settles `direct_above`. Runs last.
pub fn fit_format(entry: &Entry, table: &mut Table) {
    let format = table.format;
    if format != Format::Csv {
        entry.refuse(&["csv"], "applies only to CSV files", "add `format: CSV`, or remove it");
        entry.refuse(&["sheet"], "applies only to workbooks", "add `format: EXCEL`, or remove it");
    }
    if format == Format::Csv || format.is_native() {
        entry.refuse(&["shape"], "applies only to JSON files", "remove it");
    }
    if format == Format::Csv && table.envelope != Some(Envelope::Debezium) {
        entry.refuse(&["envelope"], "applies only to JSON files", "remove it");
    }
    if table.shape != Shape::Arrays {
        entry.refuse(
            &["names_at"],
            "applies only to rows that are arrays",
            "add `shape: arrays`, or remove it",
        );
    }
    if format != Format::Normalized {
        entry.refuse(
            &["explode"],
            "applies only to DF_NORMALIZED",
            "set `format: DF_NORMALIZED`, or remove it",
        );
    }
    if format == Format::Csv {
        entry.refuse(
            &["records_at"],
            "applies only to JSON files",
            "remove it; `skip_rows` under `csv` drops leading rows",
        );
    }
    if format == Format::Source {
        fit_source(entry, table);
    }
    if table.envelope == Some(Envelope::Debezium) {
        fit_change_events(entry, table);
    }
    let need = converter_need(table);
    table.needs_converter = need.is_some();
    if format.is_native() {
        entry.refuse(
            &["direct_above", "records_at", "encoding"],
            "applies only to files of text",
            "remove it",
        );
        if let (Format::Orc, Some((key, what))) = (format, need) {
            let fix = "remove it: BigQuery reads ORC files itself, as they are";
            entry.refuse(&[key], &format!("asks for {what}, which this format does not allow"), fix);
        }
        let fields = table.spec().fields;
        let unread = Field::descendants(&fields).into_iter().find(|field| !field.kind.is_columnar());
        if let (Format::Orc, Some(field)) = (format, unread) {
            let why = format!("is ORC, from which BigQuery loads no {} column", field.kind);
            entry.refuse(&["format"], &why, &format!("give `{}` another type", field.name));
        }
        return;
    }
    let need = need.or((format != Format::Json).then_some(("format", "a format other than JSON")));
    table.direct_above = match (entry.read("direct_above", size), need) {
        (Some(Some(_)), Some((key, what))) => {
            let why = format!("skips the converter, but `{key}` asks for {what}");
            entry.refuse(&["direct_above"], &why, "remove one of the two");
            None
        }
        (Some(size), _) => size,
        (None, need) => need.is_none().then_some(DIRECT_ABOVE),
    };
}

fn fit_source(entry: &Entry, table: &Table) {
    let is_from_file = |column: &&Column| matches!(column.fill, Fill::Name | Fill::Key(_));
    let holds_json = |column: &Column| {
        matches!(column.field.kind, FieldType::String | FieldType::Json)
            && column.field.mode != Mode::Repeated
    };
    if !matches!(*table.columns.iter().filter(is_from_file).collect::<Vec<_>>(), [only] if holds_json(only)) {
        let fix =
            "leave one such column in `schema`, such as `{name: src, type: JSON}`, or use `format: JSON`";
        entry.refuse(&["format"], "is SRC, which puts each record in one STRING or JSON column", fix);
    }
    if matches!(table.unknown_fields, UnknownFields::Rescue | UnknownFields::Add) {
        entry.refuse(&["unknown_fields"], "does not apply to SRC, which keeps every key", "remove it");
    }
}

/// Checks that change events can be followed, and finds the columns whose `from` is a part of the event.
fn fit_change_events(entry: &Entry, table: &mut Table) {
    const EVENT_KEYS: [&str; 6] = ["op", "source", "transaction", "ts_ms", "ts_us", "ts_ns"];
    if matches!(table.format, Format::Source | Format::Normalized | Format::Csv) {
        let why = "is `debezium`, which makes one row of each JSON event";
        entry.refuse(&["envelope"], why, "set `format: JSON`");
    }
    if !matches!(table.write, Write::Merge(_)) {
        let why = "is `debezium`, whose events update and delete rows";
        entry.refuse(&["envelope"], why, "add `write: merge` and `primary_key`");
    }
    for column in &mut table.columns {
        let Fill::Key(from) = &column.fill else { continue };
        let path = if column.key_path.is_empty() { vec![from.clone()] } else { column.key_path.clone() };
        if EVENT_KEYS.contains(&path[0].as_str()) {
            (column.fill, column.key_path) = (Fill::Event(path), Vec::new());
        } else if let [first, rest @ ..] = &path[..]
            && first == "after"
            && !rest.is_empty()
        {
            column.fill = Fill::Key(rest.join("."));
            column.key_path = if rest.len() > 1 { rest.to_vec() } else { Vec::new() };
        }
    }
}

/// The first key whose value only the converter can honour, and what it asks for.
fn converter_need(table: &Table) -> Option<(&'static str, &'static str)> {
    fn any(columns: &[Column], test: fn(&Column) -> bool) -> bool {
        columns.iter().any(|column| test(column) || any(&column.members, test))
    }
    let is_treated = |column: &Column| {
        let has_rule = column.parse.is_some() || column.null_values.is_some() || column.currency.is_some();
        has_rule || matches!(column.fill, Fill::Key(_) | Fill::Path(_))
    };
    let needs = [
        (!table.records_at.is_empty(), "records_at", "records inside a document"),
        (table.shape != Shape::Objects, "shape", "rows that are not objects"),
        (table.envelope.is_some(), "envelope", "rows inside an envelope"),
        (table.members.is_some(), "members", "the files of an archive"),
        (!table.null_values.is_empty(), "null_values", "texts that mean null"),
        (table.encoding.is_some(), "encoding", "decoding"),
        (table.timezone != TimeZone::UTC, "timezone", "local times"),
        (table.unknown_fields != UnknownFields::Reject, "unknown_fields", "the handling of unknown keys"),
        (table.max_bad_rows != Tolerance::Rows(0), "max_bad_rows", "bad rows to be set aside"),
        (table.has_masks(), "schema", "`mask`"),
        (!table.conditions.is_empty(), "where", "rows to be left out"),
        (!table.lookups.is_empty(), "lookups", "added columns"),
        (matches!(table.write, Write::Merge(_)), "write", "a merge in the order of the records"),
        (table.dedupe == crate::config::Dedupe::Latest, "dedupe", "added columns"),
        (table.on_type_change == OnTypeChange::Version, "on_type_change", "renamed columns"),
        (
            any(&table.columns, is_treated),
            "schema",
            "`from`, `from_path`, `parse`, `null_values` or `currency`",
        ),
        (any(&table.columns, |column| column.fill != Fill::Name), "metadata_columns", "added columns"),
    ];
    needs.into_iter().find(|&(needed, ..)| needed).map(|(_, key, what)| (key, what))
}

/// Bytes, or `None` for `never`.
fn size(node: &Node) -> Checked<Option<u64>> {
    const UNITS: [(&str, u64); 10] = [
        ("", 1),
        ("B", 1),
        ("KB", 1_000),
        ("MB", 1_000_000),
        ("GB", 1_000_000_000),
        ("TB", 1_000_000_000_000),
        ("KiB", 1 << 10),
        ("MiB", 1 << 20),
        ("GiB", 1 << 30),
        ("TiB", 1 << 40),
    ];
    let text = node.text()?;
    if text.eq_ignore_ascii_case("never") {
        return Ok(None);
    }
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()));
    let bytes = unit.and_then(|&(_, unit)| digits.parse::<u64>().ok()?.checked_mul(unit));
    bytes.map(Some).ok_or_else(|| {
        node.is_not("a size", "give a whole number and a unit, such as `500 MB` or `4 GiB`, or `never`")
    })
}
