//! The JSON Schema that gives editors completion in `schemas.yaml`.

use serde_json::{Map, Value, json};

use super::keys::{self, Section, ValueType};

/// Describes every key. It checks shapes only; `Config::parse` has the last word.
pub fn json_schema() -> Value {
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "bqloader schemas.yaml",
        "type": "array",
        "items": section(&keys::TABLE),
        "definitions": { "field": section(&keys::FIELD) },
    })
}

fn section(section: &Section) -> Value {
    let mut properties = Map::new();
    for key in section.keys {
        let mut schema = value_type(&key.value_type);
        schema["description"] = key.about.into();
        for name in [key.name].into_iter().chain(key.alias) {
            properties.insert(name.into(), schema.clone());
        }
    }
    json!({ "type": "object", "required": section.required, "additionalProperties": false, "properties": properties })
}

fn value_type(of: &ValueType) -> Value {
    match of {
        ValueType::Any => json!({}),
        ValueType::Text => json!({ "type": "string" }),
        ValueType::Flag => json!({ "type": "boolean" }),
        ValueType::Integer => json!({ "type": "integer" }),
        ValueType::Number => json!({ "type": "number" }),
        // The list is what editors offer, and the pattern admits the other letter cases.
        ValueType::Word(words) => {
            json!({ "type": "string", "anyOf": [{ "enum": words() }, { "pattern": any_case(&words()) }] })
        }
        ValueType::List(item) => json!({ "type": "array", "items": value_type(item) }),
        ValueType::Either(shapes) => json!({ "anyOf": shapes.iter().map(value_type).collect::<Vec<_>>() }),
        ValueType::Keys(keys) => section(keys),
        ValueType::Labels => {
            json!({ "type": "object", "additionalProperties": { "type": ["string", "number", "boolean"] } })
        }
        ValueType::Field => json!({ "$ref": "#/definitions/field" }),
    }
}

/// JSON Schema's patterns have no flag for ignoring case.
fn any_case(words: &[&str]) -> String {
    let both = |c: char| match c {
        'a'..='z' | 'A'..='Z' => format!("[{}{}]", c.to_ascii_uppercase(), c.to_ascii_lowercase()),
        _ => c.to_string(),
    };
    format!("^({})$", words.join("|").chars().map(both).collect::<String>())
}
