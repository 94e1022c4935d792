//! `validate_records`: checks a record against its stream's JSON Schema, by draft 7.
//!
//! As in the Python target, numbers are compared as decimals, so that 0.3 is a multiple of 0.1.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use bigdecimal::{BigDecimal, Zero as _};
use regex::Regex;
use serde_json::{Map, Value};

/// More references in a row than this go round in a circle.
const DEEPEST: usize = 200;

#[derive(Debug)]
pub struct Validator {
    schema: Value,
    patterns: HashMap<String, Regex>,
}

/// Why a value does not fit.
type Checked = Result<(), String>;

/// Where in the record a value is, and how many schemas have led there.
#[derive(Clone, Copy)]
struct Place<'a> {
    path: &'a str,
    depth: usize,
}

impl Validator {
    pub fn new(schema: &Value) -> Result<Self, String> {
        let mut validator = Self { schema: schema.clone(), patterns: HashMap::new() };
        validator.prepare(schema).map_err(|why| format!("validate_records cannot use its schema: {why}"))?;
        Ok(validator)
    }

    /// Compiles the patterns, and refuses what could not be checked later.
    fn prepare(&mut self, schema: &Value) -> Checked {
        if let Some(reference) = schema["$ref"].as_str().filter(|reference| self.resolve(reference).is_none())
        {
            return Err(format!("$ref {reference} is not inside it"));
        }
        let keys =
            schema["patternProperties"].as_object().into_iter().flat_map(Map::keys).map(String::as_str);
        for pattern in keys.chain(schema["pattern"].as_str()) {
            let regex = Regex::new(pattern).map_err(|_| format!("the pattern {pattern} cannot be read"))?;
            self.patterns.insert(pattern.into(), regex);
        }
        match schema {
            Value::Object(members) => members.values().try_for_each(|member| self.prepare(member)),
            Value::Array(elements) => elements.iter().try_for_each(|element| self.prepare(element)),
            _ => Ok(()),
        }
    }

    fn resolve(&self, reference: &str) -> Option<&Value> {
        self.schema
            .pointer(&percent_encoding::percent_decode_str(reference.strip_prefix('#')?).decode_utf8().ok()?)
    }

    pub fn check_record(&self, json: &[u8]) -> Checked {
        let checked = match serde_json::from_slice(json) {
            Ok(record) => self.check(&self.schema, &record, Place { path: "", depth: 0 }),
            Err(error) => Err(format!("it is not plain JSON ({error})")),
        };
        checked.map_err(|why| {
            format!("the record does not fit its schema: {why}; fix the tap, or turn validate_records off")
        })
    }

    fn check(&self, schema: &Value, value: &Value, place: Place) -> Checked {
        let place = Place { depth: place.depth + 1, ..place };
        let broken = |rule: String| {
            let name = if place.path.is_empty() { "it" } else { &place.path[1..] };
            Err(format!("{name} is {:.60}, which breaks {rule:.120}", value.to_string()))
        };
        if *schema == false || place.depth > DEEPEST {
            return broken("a schema that nothing fits".into());
        }
        if let Some(target) = schema["$ref"].as_str().and_then(|reference| self.resolve(reference)) {
            return self.check(target, value, place);
        }
        for (keyword, rule) in schema.as_object().into_iter().flatten() {
            if self.holds(keyword, rule, value, place) == Some(false) {
                return broken(format!("\"{keyword}\": {rule}"));
            }
        }
        if let Some(condition) = schema.get("if") {
            self.check(
                &schema[if self.check(condition, value, place).is_ok() { "then" } else { "else" }],
                value,
                place,
            )?;
        }
        list(&schema["allOf"]).iter().try_for_each(|part| self.check(part, value, place))?;
        match value {
            Value::Object(members) => self.check_members(schema, members, value, place),
            Value::Array(elements) => elements.iter().enumerate().try_for_each(|(index, element)| {
                let own = schema["items"]
                    .as_array()
                    .map(|each| each.get(index).unwrap_or(&schema["additionalItems"]));
                let path = &format!("{}[{index}]", place.path);
                self.check(own.unwrap_or(&schema["items"]), element, Place { path, ..place })
            }),
            _ => Ok(()),
        }
    }

    fn check_members(
        &self,
        schema: &Value,
        members: &Map<String, Value>,
        whole: &Value,
        place: Place,
    ) -> Checked {
        let all_present = |names: &Value| {
            let missing =
                list(names).iter().filter_map(Value::as_str).find(|name| !members.contains_key(*name));
            missing
                .map_or(Ok(()), |name| Err(format!("{} is required", &format!("{}.{name}", place.path)[1..])))
        };
        all_present(&schema["required"])?;
        for (name, value) in members {
            let inner = Place { path: &format!("{}.{name}", place.path), ..place };
            let by_pattern = schema["patternProperties"].as_object().into_iter().flatten();
            let by_pattern = by_pattern.filter(|(pattern, _)| self.patterns[*pattern].is_match(name));
            let mut own: Vec<_> =
                by_pattern.map(|(_, own)| own).chain(schema["properties"].get(name)).collect();
            own.extend(own.is_empty().then(|| &schema["additionalProperties"]));
            own.into_iter().try_for_each(|own| self.check(own, value, inner))?;
            if let Some(names) = schema.get("propertyNames") {
                self.check(names, &name.as_str().into(), inner)?;
            }
            if let Some(dependency) = schema["dependencies"].get(name) {
                all_present(dependency).and_then(|()| self.check(dependency, whole, place))?;
            }
        }
        Ok(())
    }

    /// `None` if the keyword says nothing about such a value.
    fn holds(&self, keyword: &str, rule: &Value, value: &Value, place: Place) -> Option<bool> {
        let fits = |schema: &Value, value: &Value| self.check(schema, value, place).is_ok();
        let size = || match (&keyword[3..], value) {
            ("Length", Value::String(text)) => Some(text.chars().count() as u64),
            ("Items", Value::Array(elements)) => Some(elements.len() as u64),
            ("Properties", Value::Object(members)) => Some(members.len() as u64),
            _ => None,
        };
        Some(match keyword {
            "type" => {
                list(rule).iter().chain([rule]).filter_map(Value::as_str).any(|name| has_type(value, name))
            }
            "enum" => list(rule).iter().any(|allowed| are_equal(allowed, value)),
            "const" => are_equal(rule, value),
            "minimum" => decimal(value)? >= decimal(rule)?,
            "maximum" => decimal(value)? <= decimal(rule)?,
            "exclusiveMinimum" => decimal(value)? > decimal(rule)?,
            "exclusiveMaximum" => decimal(value)? < decimal(rule)?,
            "multipleOf" => (decimal(value)? % decimal(rule).filter(|step| !step.is_zero())?).is_zero(),
            "minLength" | "minItems" | "minProperties" => size()? >= rule.as_u64()?,
            "maxLength" | "maxItems" | "maxProperties" => size()? <= rule.as_u64()?,
            "pattern" => self.patterns.get(rule.as_str()?)?.is_match(value.as_str()?),
            "format" => has_format(value.as_str()?, rule.as_str()?)?,
            "uniqueItems" if *rule == true => {
                let elements = value.as_array()?;
                (1..elements.len())
                    .all(|at| elements[..at].iter().all(|earlier| !are_equal(earlier, &elements[at])))
            }
            "contains" => value.as_array()?.iter().any(|element| fits(rule, element)),
            "anyOf" => list(rule).iter().any(|option| fits(option, value)),
            "oneOf" => list(rule).iter().filter(|option| fits(option, value)).count() == 1,
            "not" => !fits(rule, value),
            _ => return None,
        })
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn decimal(value: &Value) -> Option<BigDecimal> {
    value.as_number()?.to_string().parse().ok()
}

fn has_type(value: &Value, name: &str) -> bool {
    match value {
        Value::Null => name == "null",
        Value::Bool(_) => name == "boolean",
        Value::Number(_) => {
            name == "number" || (name == "integer" && decimal(value).is_some_and(|it| it.is_integer()))
        }
        Value::String(_) => name == "string",
        Value::Array(_) => name == "array",
        Value::Object(_) => name == "object",
    }
}

/// `None` for a format that the Python target does not check either. A column checks its own dates and times.
fn has_format(text: &str, format: &str) -> Option<bool> {
    match format {
        "email" | "idn-email" => Some(text.contains('@')),
        "ipv4" => Some(text.parse::<Ipv4Addr>().is_ok()),
        "ipv6" => Some(text.parse::<Ipv6Addr>().is_ok()),
        "date" => Some(jiff::civil::Date::strptime("%F", text).is_ok()),
        _ => None,
    }
}

fn are_equal(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(_), Value::Number(_)) => decimal(a) == decimal(b),
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| are_equal(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(name, a)| b.get(name).is_some_and(|b| are_equal(a, b)))
        }
        _ => a == b,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn check(schema: &Value, value: &Value) -> Checked {
        let schema = json!({"properties": {"a": schema}, "definitions": {"small": {"maximum": 9}}});
        Validator::new(&schema)?.check_record(json!({"a": value}).to_string().as_bytes())
    }

    #[test]
    fn each_keyword_takes_one_value_and_refuses_another() {
        let cases = json!([
            [{"type": ["null", "integer"]}, null, "1"],
            [{"type": "integer"}, 2.0, 2.5],
            [{"enum": [1, "x"]}, 1.0, true],
            [{"const": {"k": [1]}}, {"k": [1.0]}, {"k": []}],
            [{"minimum": 1, "exclusiveMaximum": 2}, 1, 2],
            [{"multipleOf": 0.1}, 0.3, 0.35],
            [{"maxLength": 2}, "éé", "abc"],
            [{"pattern": "^a"}, 5, "ba"],
            [{"format": "email"}, "a@b", "ab"],
            [{"format": "date"}, "2024-02-29", "2023-02-29"],
            [{"items": {"type": "string"}, "minItems": 1}, ["x"], ["x", 1]],
            [{"items": [{}], "additionalItems": false}, [1], [1, 2]],
            [{"uniqueItems": true}, [1, "1"], [1, 1.0]],
            [{"contains": {"const": 2}}, [1, 2], []],
            [{"required": ["k"]}, {"k": null}, {}],
            [{"patternProperties": {"^x": {}}, "additionalProperties": false}, {"x1": 1}, {"y": 1}],
            [{"propertyNames": {"maxLength": 1}}, {"k": 1}, {"kk": 1}],
            [{"dependencies": {"k": ["l"]}}, {"l": 1}, {"k": 1}],
            [{"anyOf": [{"type": "null"}, {"$ref": "#/definitions/small"}]}, 9, 10],
            [{"oneOf": [{"minimum": 1}, {"maximum": 5}]}, 6, 3],
            [{"allOf": [{"not": {"const": 1}}]}, 2, 1],
            [{"if": {"minimum": 5}, "then": {"multipleOf": 2}}, 3, 7],
        ]);
        for case in list(&cases) {
            assert_eq!(check(&case[0], &case[1]), Ok(()), "{case}");
            assert!(check(&case[0], &case[2]).is_err(), "{case}");
        }
    }

    #[test]
    fn an_error_names_the_place_the_value_and_the_rule() {
        let schema = json!({"items": {"properties": {"n": {"maximum": 5}}}});
        let why = check(&schema, &json!([{"n": 1}, {"n": 6}])).unwrap_err();
        assert!(why.contains(r#"a[1].n is 6, which breaks "maximum": 5"#), "{why}");
    }

    #[test]
    fn a_schema_that_cannot_be_checked_is_refused() {
        for schema in
            [json!({"$ref": "other.json"}), json!({"pattern": "(?=a)"}), json!({"$ref": "#/properties/a"})]
        {
            assert!(check(&schema, &json!("a")).is_err(), "{schema}");
        }
    }
}
