//! What one cell looks like, with no regard to its column.

use jiff::tz::TimeZone;

use crate::convert::csv::OwnedCell;
use crate::convert::names::words;
use crate::convert::survey::naming::spaced;
use crate::convert::value::{Decimal, Mark, Marks, NULL_MARKERS, Scalar, decimal_mark, digits_of};
use crate::schema::{Field, FieldType};

/// Words that name columns far more often than they stand in one.
#[rustfmt::skip]
const NAMING_WORDS: &[&str] = &[
    "account", "action", "address", "age", "amount", "area", "artist", "author", "balance", "brand", "category", "city",
    "class", "code", "col", "color", "colour", "column", "comment", "comments", "company", "cost", "count", "country",
    "created", "currency", "customer", "date", "day", "department", "desc", "description", "email", "event", "field",
    "file", "first", "firstname", "gender", "genre", "group", "host", "id", "index", "item", "job", "key", "kind",
    "label", "language", "last", "lastname", "lat", "latitude", "level", "location", "lon", "longitude", "message",
    "method", "month", "name", "note", "notes", "number", "order", "owner", "path", "person", "phone", "place", "price",
    "product", "profession", "qty", "quantity", "rate", "reason", "ref", "reference", "region", "result", "role", "score",
    "sex", "site", "size", "sku", "source", "species", "state", "status", "subject", "supplier", "surname", "tag",
    "tags", "target", "team", "term", "text", "time", "timestamp", "title", "town", "type", "unit", "units", "url",
    "user", "username", "value", "vendor", "version", "word", "year", "zip",
    "adresse", "apellido", "artikel", "betrag", "bezeichnung", "ciudad", "cognome", "datum", "fecha", "kunde", "land",
    "menge", "naam", "nachname", "nom", "nombre", "nome", "ort", "pais", "país", "pays", "precio", "preis", "prenom",
    "prix", "prénom", "stadt", "ville", "vorname", "город", "имя", "название", "名前", "名称", "姓名", "氏名",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Empty, or a common marker for null.
    Null,
    Number,
    /// A date, a time, a boolean, or a code without letters.
    Typed,
    Text,
}

pub fn class(cell: &OwnedCell) -> Class {
    const LONGEST_VALUE: usize = 60;
    let text = cell.trimmed();
    let has_digit = text.len() <= LONGEST_VALUE && text.contains(|c: char| c.is_ascii_digit());
    let is_number =
        || Decimal::parse(digits_of(text.as_bytes()), Marks { comma: Mark::Decimal, ..Marks::PLAIN }).is_ok();
    let is_code = || {
        text.chars().all(|c| c.is_ascii_digit() || "+-/.:() ".contains(c)) && text.matches(' ').count() < 2
    };
    let is_time = |kind| {
        let scalar = Scalar::new(&Field::new("", kind), None, &TimeZone::UTC);
        scalar.is_some_and(|scalar| scalar.write(text.as_bytes(), Marks::PLAIN, &mut Vec::new()).is_ok())
    };
    match &*text {
        text if text.is_empty() || NULL_MARKERS.contains(&text) => Class::Null,
        text if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") => Class::Typed,
        _ if has_digit && is_number() => Class::Number,
        _ if has_digit && (is_code() || is_time(FieldType::Timestamp) || is_time(FieldType::Time)) => {
            Class::Typed
        }
        _ => Class::Text,
    }
}

pub fn shows_decimal_mark(cell: &OwnedCell, mark: u8) -> bool {
    decimal_mark(digits_of(&cell.text)) == Some(mark)
}

pub fn year(cell: &OwnedCell) -> Option<i32> {
    cell.trimmed().parse().ok().filter(|year| (1800..2200).contains(year))
}

/// Whether the cell has a word that columns are often named by, as `OrderDate` has.
pub fn is_usual_name(cell: &OwnedCell) -> bool {
    let words = words(&spaced(&cell.trimmed()));
    let is_letter = words.len() == 1 && words.starts_with(|c: char| c.is_ascii_alphabetic());
    is_letter || (words.split('_').count() <= 4 && words.split('_').any(|word| NAMING_WORDS.contains(&word)))
}

/// From 0 to 1, how much the cell looks like one whole value, and not like a row that was split wrongly.
/// With `has_escapes`, a tab in it was written as one.
pub fn wholeness(cell: &OwnedCell, has_escapes: bool) -> f64 {
    let text = cell.trimmed();
    let is_within = |quote| text.len() > 1 && text.starts_with(quote) && text.ends_with(quote);
    let is_delimiting = |(at, mark): (usize, char)| match mark {
        '\t' => !has_escapes,
        '|' | '\u{1}' | '\u{1F}' => true,
        ',' | ';' => !text[at + 1..].starts_with(' '),
        ' ' => text[at + 1..].starts_with(' '),
        '~' | '^' | ':' => at == 0 || at + 1 == text.len(),
        _ => false,
    };
    match class(cell) {
        Class::Null => 0.7,
        Class::Number | Class::Typed => 1.0,
        Class::Text if cell.quoted => 0.85,
        Class::Text if is_within('"') || is_within('\'') => 0.0,
        Class::Text if text.char_indices().any(is_delimiting) => 0.1,
        Class::Text if text.starts_with(['"', '\'']) || text.ends_with('"') => 0.4,
        Class::Text => 0.7,
    }
}
