//! Values as a query's result has them: `{"f": [{"v": …}]}`, with every scalar a string.

use jiff::civil::{DateTime, Time};
use jiff::fmt::temporal::Pieces;
use serde_json::{Value, json};

use super::tables::{kind, mode};
use super::{list, text};

/// A record's value for a column, whose key may be in any letter case.
pub fn member<'a>(record: &'a Value, field: &Value) -> &'a Value {
    let name = text(field, "/name").to_lowercase();
    let found = record.as_object().into_iter().flatten().find(|(key, _)| key.to_lowercase() == name);
    found.map_or(&Value::Null, |(_, value)| value)
}

pub fn scalar_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// Since 1970. `None` if the text is no time, or a finer one than BigQuery keeps.
pub fn micros(text: &str) -> Option<i128> {
    let pieces = Pieces::parse(text).ok()?;
    let local = pieces.date().to_datetime(pieces.time().unwrap_or(Time::midnight()));
    let offset = i128::from(pieces.to_numeric_offset().map_or(0, |offset| offset.seconds()));
    let nanos = local.duration_since(DateTime::constant(1970, 1, 1, 0, 0, 0, 0)).as_nanos();
    (nanos % 1_000 == 0).then_some(nanos / 1_000 - offset * 1_000_000)
}

/// `in_micros` is the request's `useInt64Timestamp`.
pub fn record(fields: &[Value], record: &Value, in_micros: bool) -> Value {
    let cell = |field: &Value| {
        let value = member(record, field);
        let element = |value| json!({"v": element(field, value, in_micros)});
        if mode(field) == "REPEATED" {
            json!({"v": list(value).iter().map(element).collect::<Value>()})
        } else {
            element(value)
        }
    };
    json!({"f": fields.iter().map(cell).collect::<Value>()})
}

fn element(field: &Value, value: &Value, in_micros: bool) -> Value {
    let text = scalar_text(value);
    match kind(field) {
        _ if value.is_null() => Value::Null,
        "RECORD" => record(list(&field["fields"]), value, in_micros),
        "JSON" => value.to_string().into(),
        "RANGE" => {
            let [start, end] =
                ["start", "end"].map(|end| element(&field["rangeElementType"], &value[end], in_micros));
            let [start, end] = [start.as_str(), end.as_str()].map(|end| end.unwrap_or("UNBOUNDED"));
            format!("[{start}, {end})").into()
        }
        "TIMESTAMP" if in_micros => micros(&text).unwrap().to_string().into(),
        "TIMESTAMP" => format!("{:E}", micros(&text).unwrap() as f64 / 1e6).into(),
        "DATETIME" => text.replace(' ', "T").into(),
        "FLOAT" => text
            .parse::<f64>()
            .ok()
            .filter(|number| number.is_finite())
            .map_or(text, |n| format!("{n:E}"))
            .into(),
        "INTERVAL" => interval(&text).unwrap_or(text).into(),
        _ => text.into(),
    }
}

/// From `P1Y2M3DT4H5M6.5S`, in which each part has its sign, to `1-2 3 4:5:6.5`, in which each group has.
fn interval(iso: &str) -> Option<String> {
    let iso = iso.strip_prefix('P')?.replace('T', "");
    let parts: Vec<_> = iso.split_terminator(char::is_alphabetic).collect();
    let group = |parts: &[&str], separator| {
        let sign = if parts.iter().any(|part| part.starts_with('-')) { "-" } else { "" };
        sign.to_owned()
            + &Vec::from_iter(parts.iter().map(|part| part.trim_start_matches('-'))).join(separator)
    };
    (parts.len() == 6)
        .then(|| format!("{} {} {}", group(&parts[..2], "-"), parts[2], group(&parts[3..], ":")))
}
