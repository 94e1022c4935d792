//! Parameters as `bq` spells them: `NAME:TYPE:VALUE`.

use crate::schema::{Field, FieldType};
use crate::warehouse::{Parameter, Value};

/// An empty name is for a `?`, an empty type is STRING, and the value `NULL` is NULL.
pub fn parse(text: &str) -> Result<Parameter, String> {
    let [name, kind, value] = text.splitn(3, ':').collect::<Vec<_>>()[..] else {
        return Err("write NAME:TYPE:VALUE, or NAME::VALUE for a STRING".into());
    };
    if !name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_') {
        return Err(format!("{name:?} is not a name: use letters, digits and _, with no @"));
    }
    if let Some(element) =
        kind.to_ascii_uppercase().strip_prefix("ARRAY<").and_then(|rest| rest.strip_suffix('>'))
    {
        let kind = scalar_type(element)?;
        return Parameter::array(name, kind, value)
            .ok_or_else(|| format!("{value:?} is not a JSON array of {kind}"));
    }
    let kind = if kind.is_empty() { FieldType::String } else { scalar_type(kind)? };
    if value == "NULL" {
        return Ok(Parameter { field: Field::new(name, kind), value: Value::Null });
    }
    typed(name, kind, value)
}

pub fn typed(name: &str, kind: FieldType, text: &str) -> Result<Parameter, String> {
    Parameter::scalar(name, kind, text).ok_or_else(|| {
        let example = match kind {
            FieldType::Bool => "true",
            FieldType::Bytes => "AP8= (base64)",
            FieldType::Date => "2026-01-31",
            FieldType::Time => "12:30:00",
            FieldType::DateTime => "2026-01-31T12:30:00",
            FieldType::Timestamp => "2026-01-31T12:30:00Z",
            FieldType::Json => "{\"a\": 1}",
            FieldType::Int64 => "-12",
            _ => "-12.5",
        };
        format!("{text:?} is not of type {kind}; write it like {example}")
    })
}

fn scalar_type(name: &str) -> Result<FieldType, String> {
    FieldType::parse(name).filter(|kind| !matches!(kind, FieldType::Record | FieldType::Range)).ok_or_else(|| {
        format!("{name:?} is not a type of parameter: use one such as INT64, DATE or ARRAY<STRING>, or NAME::VALUE")
    })
}

/// Checks that parameters can go together in one query.
pub fn check(parameters: &[Parameter]) -> Result<(), String> {
    for (index, Parameter { field, .. }) in parameters.iter().enumerate() {
        if field.name.is_empty() != parameters[0].field.name.is_empty() {
            return Err("give every --param a name, or none".into());
        }
        if !field.name.is_empty()
            && parameters[..index].iter().any(|earlier| earlier.field.is_named(&field.name))
        {
            return Err(format!("--param {} is given twice", field.name));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_are_read_as_bq_reads_them() {
        let scalar = |text: &str| Value::Scalar(text.into());
        for (text, name, label, value) in [
            ("url::a:b", "url", "STRING", scalar("a:b")),
            ("::", "", "STRING", scalar("")),
            ("n:integer:007", "n", "INT64", scalar("7")),
            ("at:TIMESTAMP:2026-01-31 12:00:00+01:00", "at", "TIMESTAMP", scalar("2026-01-31T11:00:00Z")),
            ("d:DATE:NULL", "d", "DATE", Value::Null),
            ("s:array<string>:[\"a\"]", "s", "REPEATED STRING", Value::List(vec![scalar("a")])),
        ] {
            let parameter = parse(text).unwrap();
            assert_eq!(
                (&*parameter.field.name, &*parameter.field.type_label(), parameter.value),
                (name, label, value)
            );
        }
    }

    #[test]
    fn an_error_is_refused_with_its_fix() {
        for (text, fix) in [
            ("n:5", "NAME::VALUE"),
            ("@n::5", "no @"),
            ("url:https://example.com:80", "NAME::VALUE"),
            ("n:INT64:1.5", "like -12"),
            ("d:DATE:2026-01-31T12:00:00", "like 2026-01-31"),
            ("d:DATETIME:2026-01-31T12:00:00+01:00", "like 2026-01-31T12:30:00"),
            ("t:TIME:12:00:00+01:00", "like 12:30:00"),
            ("n:ARRAY<INT64>:1,2", "JSON array"),
        ] {
            assert!(parse(text).unwrap_err().contains(fix), "{text}");
        }
        let both = |texts: [&str; 2]| check(&texts.map(|text| parse(text).unwrap()));
        assert_eq!(both(["::1", "::2"]), Ok(()));
        assert_eq!(both(["a::1", "A::2"]), Err("--param A is given twice".into()));
        assert_eq!(both(["a::1", "::2"]), Err("give every --param a name, or none".into()));
    }
}
