//! That each type's extreme values load and read back unchanged.

use super::Assumption;
use crate::doctor::scratch::Scratch;
use crate::doctor::{Error, Result};
use crate::schema::{Field, FieldType, Layout, Mode, TableSpec};
use crate::warehouse::{Disposition, Value};

/// Each column `v`, with values as the converter writes them.
fn cases() -> Vec<(Field, &'static [&'static str])> {
    use FieldType::*;
    let of = |kind| Field::new("v", kind);
    let range = |element| Field { range_element: Some(element), ..of(Range) };
    let members = vec![Field::new("a", Int64), Field::new("b", String).with_mode(Mode::Repeated)];
    vec![
        (
            of(Int64),
            &[
                r#""-9223372036854775808""#,
                r#""9223372036854775807""#,
                r#""9007199254740993""#,
                "9007199254740991",
                "0",
            ],
        ),
        (
            of(Float64),
            &[
                "1.7976931348623157e308",
                "-1.7976931348623157e308",
                "5e-324",
                "0.1",
                r#""NaN""#,
                r#""Infinity""#,
                r#""-Infinity""#,
            ],
        ),
        (
            of(Numeric),
            &[
                r#""99999999999999999999999999999.999999999""#,
                r#""-99999999999999999999999999999.999999999""#,
                r#""0.000000001""#,
            ],
        ),
        (
            of(BigNumeric),
            &[
                r#""578960446186580977117854925043439539266.34992332820282019728792003956564819967""#,
                r#""-578960446186580977117854925043439539266.34992332820282019728792003956564819968""#,
                r#""0.00000000000000000000000000000000000001""#,
            ],
        ),
        (of(Bool), &["true", "false"]),
        (of(String), &[r#""""#, r#"" \"\\\n\t\u0000 ""#, "\"é\u{10FFFF}😀\"", r#""null""#]),
        (of(Bytes), &[r#""""#, r#""AP/+""#]),
        (of(Date), &[r#""0001-01-01""#, r#""9999-12-31""#]),
        (of(Time), &[r#""00:00:00""#, r#""23:59:59.999999""#]),
        (of(DateTime), &[r#""0001-01-01 00:00:00""#, r#""9999-12-31 23:59:59.999999""#]),
        (
            of(Timestamp),
            &[
                r#""0001-01-01T00:00:00Z""#,
                r#""1969-12-31T23:59:59.999999Z""#,
                r#""9999-12-31T23:59:59.999999Z""#,
            ],
        ),
        (of(Json), &[r#"{"a":[1.5,null,true],"b":{}}"#, r#""{}""#, "9223372036854775807", "[]"]),
        (of(Geography), &[r#""POINT(179 -89)""#, r#""LINESTRING(1 2, 3 4)""#]),
        (
            of(Interval),
            &[r#""P1Y2M3DT4H5M6.5S""#, r#""P10000Y0M3660000DT87840000H0M0S""#, r#""P-1Y-2M3DT0H-5M-6.5S""#],
        ),
        (
            range(Date),
            &[r#"{"start":"0001-01-01","end":"9999-12-31"}"#, r#"{"start":"2024-01-01","end":null}"#],
        ),
        (range(DateTime), &[r#"{"start":"0001-01-01 00:00:00","end":"9999-12-31 23:59:59.999999"}"#]),
        (range(Timestamp), &[r#"{"start":null,"end":"9999-12-31T23:59:59.999999Z"}"#]),
        (
            Field { fields: members, ..of(Record) }.with_mode(Mode::Repeated),
            &["[]", r#"[{"a":1,"b":["x",""]},{}]"#],
        ),
    ]
}

pub fn assumptions(scratch: &Scratch) -> Vec<Assumption<'_>> {
    let assumption = |(field, values): (Field, _)| {
        Assumption::new(
            format!("{} keeps its extreme values", field.type_label()),
            round_trip(scratch, field, values),
        )
    };
    cases().into_iter().map(assumption).collect()
}

fn lines(values: &[&str]) -> String {
    values.iter().enumerate().map(|(index, value)| format!("{{\"n\":{index},\"v\":{value}}}\n")).collect()
}

fn spec(field: Field) -> TableSpec {
    TableSpec { fields: vec![Field::new("n", FieldType::Int64), field], layout: Layout::default() }
}

async fn round_trip(scratch: &Scratch, field: Field, values: &[&str]) -> Result {
    let table = scratch.create(spec(field.clone())).await?;
    scratch.load(&table, &lines(values), Disposition::Append).await?;
    let mut found = scratch.rows(&table).await?.into_iter().map(|mut row| row.pop());
    for sent in values {
        let found = found.next().flatten();
        if found != Value::from_json(&field, sent) {
            let mut json = Vec::new();
            found.unwrap_or(Value::Null).write_json(&field, &mut json);
            return Err(Error::Unexpected(format!("{sent} came back as {}", String::from_utf8_lossy(&json))));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Table;
    use crate::convert::{Converter, Options, Origin, Sink};
    use crate::schema::TableId;

    struct Rows(Vec<u8>);

    impl Sink for Rows {
        fn rows(&mut self, lines: &[u8]) -> std::io::Result<()> {
            std::io::Write::write_all(&mut self.0, lines)
        }

        fn bad_rows(&mut self, _: &[u8]) -> std::io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn every_type_is_tried_with_the_very_text_that_the_converter_writes() {
        assert!(
            FieldType::SPELLINGS.iter().all(|(_, kind)| cases().iter().any(|(field, _)| field.kind == *kind))
        );
        let now = jiff::Timestamp::UNIX_EPOCH;
        let origin = Origin { name: String::new(), url: String::new(), generation: 1, created: now, now };
        let mut changed = Vec::new();
        for (field, values) in cases() {
            assert!(values.iter().all(|value| Value::from_json(&field, value).is_some()), "{values:?}");
            let table =
                Table::new(TableId::new("d", "t"), spec(field).fields.into_iter().map(Into::into).collect());
            let (sent, mut rows) = (lines(values), Rows(Vec::new()));
            let converted = Converter::new(&table).unwrap().run(
                &mut sent.as_bytes(),
                &origin,
                &Options::default(),
                &mut rows,
            );
            if rows.0 != sent.as_bytes() {
                changed.push(format!("{} {:?}", String::from_utf8_lossy(&rows.0), converted.err()));
            }
        }
        assert!(changed.is_empty(), "{}", changed.join("\n"));
    }
}
