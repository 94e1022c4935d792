//! Reading inside JSON, whether it is of the type JSON or in a string.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::Value;

use super::super::datum::Datum;
use super::super::{Result, unsupported};
use super::overload::{Json, Overload, of};

pub enum Step {
    Member(String),
    Element(i64),
}

pub fn overloads(name: &str) -> Vec<Overload> {
    match name {
        "JSON[]" => vec![
            of(|Json(json), index: i64| find(&json, &[Step::Element(index)]).map(as_json)),
            of(|Json(json), name: String| find(&json, &[Step::Member(name)]).map(as_json)),
        ],
        "JSON_VALUE" | "JSON_EXTRACT_SCALAR" => vec![
            of(|json: String| scalar(find(&json, &[]), true)),
            of(|Json(json)| scalar(find(&json, &[]), false)),
            of(|json: String, path: String| scalar(find(&json, &steps(&path)?), true)),
            of(|Json(json), path: String| scalar(find(&json, &steps(&path)?), false)),
        ],
        "JSON_QUERY" | "JSON_EXTRACT" => vec![
            of(|json: String, path: String| {
                Ok(find(&json, &steps(&path)?).filter(|json| *json != "null").map(compact))
            }),
            of(|Json(json), path: String| Ok(find(&json, &steps(&path)?).map(as_json))),
        ],
        "JSON_QUERY_ARRAY" | "JSON_EXTRACT_ARRAY" => vec![
            of(|json: String| elements(&json, &[], compact)),
            of(|Json(json)| elements(&json, &[], as_json)),
            of(|json: String, path: String| Ok(elements(&json, &steps(&path)?, compact))),
            of(|Json(json), path: String| Ok(elements(&json, &steps(&path)?, as_json))),
        ],
        _ => Vec::new(),
    }
}

/// The part of a JSON value that `steps` lead to, or NULL.
pub fn walk(json: &Datum, steps: &[Step]) -> Datum {
    let Datum::Json(json) = json else { return Datum::Null };
    find(json, steps).map_or(Datum::Null, |part| Datum::Json(compact(part)))
}

fn steps(path: &str) -> Result<Vec<Step>> {
    static STEP: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"^(?:\.([\w-]+)|\."([^"\\]*)"|\['([^'\\]*)'\]|\[([0-9]{1,9})\])"#)
            .expect("the pattern is valid")
    });
    let unknown = || unsupported(format!("the JSON path {path:?}"));
    let (mut rest, mut steps) = (path.strip_prefix('$').ok_or_else(unknown)?, Vec::new());
    while !rest.is_empty() {
        let found = STEP.captures(rest).ok_or_else(unknown)?;
        let (whole, [inside]) = found.extract();
        steps.push(match inside.parse() {
            Ok(index) if found.get(4).is_some() => Step::Element(index),
            _ => Step::Member(inside.into()),
        });
        rest = &rest[whole.len()..];
    }
    Ok(steps)
}

/// Of two members with one name, the first counts.
fn find<'a>(json: &'a str, steps: &[Step]) -> Option<&'a str> {
    let mut reader = jiter::Jiter::new(json.as_bytes());
    for step in steps {
        match step {
            Step::Member(name) => {
                let mut is_found = reader.next_object().ok()?? == name;
                while !is_found {
                    reader.next_skip().ok()?;
                    is_found = reader.next_key().ok()?? == name;
                }
            }
            Step::Element(index) => {
                reader.next_array().ok()??;
                for _ in 0..usize::try_from(*index).ok()? {
                    reader.next_skip().ok()?;
                    reader.array_step().ok()??;
                }
            }
        }
    }
    let start = reader.current_index();
    reader.next_skip().ok()?;
    Some(json.get(start..reader.current_index())?.trim())
}

fn elements<T>(json: &str, steps: &[Step], element: fn(&str) -> T) -> Option<Vec<T>> {
    let array: Vec<&serde_json::value::RawValue> = serde_json::from_str(find(json, steps)?).ok()?;
    Some(array.into_iter().map(|json| element(json.get())).collect())
}

/// In a string, a number keeps its spelling. The type JSON holds its value.
fn scalar(json: Option<&str>, keeps_spelling: bool) -> Result<Option<String>> {
    let Some(json) = json else { return Ok(None) };
    match serde_json::from_str(json) {
        Ok(Value::String(text)) => Ok(Some(text)),
        Ok(Value::Number(number)) if !keeps_spelling => Ok(Some(number.to_string())),
        Ok(Value::Number(_) | Value::Bool(_)) => Ok(Some(json.into())),
        Ok(_) => Ok(None),
        Err(_) => Err(unsupported(format!("a JSON function on {json}"))),
    }
}

fn as_json(json: &str) -> Json {
    Json(compact(json))
}

/// Without the white space between tokens.
fn compact(json: &str) -> String {
    static TOKEN: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r#"(?s)"(?:\\.|[^"\\])*"|[^\s"]+"#).expect("the pattern is valid"));
    TOKEN.find_iter(json).map(|token| token.as_str()).collect()
}
