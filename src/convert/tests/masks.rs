//! `mask`.

use super::*;

/// The SHA-256 of `abc`, from FIPS 180-2.
const ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
const MASKED: &str = "schema: [{name: n, type: INT64}, {name: s, type: STRING, mask: sha256}, \
    {name: r, type: RECORD, fields: [{name: pin, type: INT64, mask: redact}, {name: all, type: STRING, mode: REPEATED, mask: sha256}]}]";

#[test]
fn values_are_hashed_or_left_null_at_any_depth() {
    let input = r#"{"n":1,"s":"\u0061bc","r":{"pin":[1],"all":["abc"]}} {"s":null}"#;
    gives(MASKED, input, &format!(r#"{{"n":1,"s":"{ABC}","r":{{"all":["{ABC}"]}}}} {{}}"#));
    let csv =
        "format: CSV, schema: [{name: s, type: STRING, mask: sha256}, {name: d, type: DATE, mask: redact}]";
    gives(csv, "s,d\nabc,2024-01-01\n\"abc\",x\n", &format!(r#"{{"s":"{ABC}"}} {{"s":"{ABC}"}}"#));
    gives(
        &format!("{MASKED}, where: {{s: abc}}"),
        r#"{"s":"abc"} {"s":"d"}"#,
        &format!(r#"{{"s":"{ABC}"}}"#),
    );
}

#[test]
fn a_key_makes_the_hash_an_hmac() {
    // The second case of RFC 4231.
    let mut json = Vec::new();
    crate::convert::value::Hasher::new(Some(b"Jefe")).write(b"what do ya want for nothing?", &mut json);
    assert_eq!(json, br#""5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843""#);
    let unset = Converter::new(&table(&format!("{MASKED}, mask_key: BQLOADER_NO_SUCH_KEY"))).unwrap_err();
    assert!(unset.to_string().contains("BQLOADER_NO_SUCH_KEY, which is not set"), "{unset}");
}

/// All that converting `input` writes or says.
fn output(keys: &str, input: &[u8]) -> String {
    let (converter, options) =
        (Converter::new(&table(keys)).unwrap(), Options { threads: 2, ..Options::default() });
    match once(&converter, input, &options, 32) {
        Ok(done) => format!("{} {} {:?}", done.rows, done.bad_rows, done.summary),
        Err(error) => error.to_string(),
    }
}

#[test]
fn no_damage_to_a_file_brings_a_masked_value_out() {
    let json = "{\"n\":1,\"s\":\"secret\",\"r\":{\"pin\":\"secret\",\"all\":[\"secret\"]}}\n".repeat(3);
    let csv = format!("n,s,r\n{}", "1,secret,\"{\"\"pin\"\":\"\"secret\"\"}\"\n".repeat(3));
    for (format, file) in [("JSON", json), ("CSV", csv)] {
        for tolerance in ["0", "all"] {
            let keys = format!("{MASKED}, format: {format}, max_bad_rows: {tolerance}");
            for at in 0..file.len() {
                for stray in ["", "\"", ",", "[", "\n"] {
                    let damaged = [&file[..at], stray, &file[at + usize::from(stray.is_empty())..]].concat();
                    let output = output(&keys, damaged.as_bytes());
                    assert!(!output.contains("secret"), "{damaged}\n{output}");
                }
            }
        }
    }
}

#[test]
fn a_bad_row_tells_its_place_and_a_clear_columns_value_but_not_its_text() {
    let done = converted(
        &format!("{MASKED}, max_bad_rows: 2"),
        "{\"n\":\"x\",\"s\":\"secret\"}\n{\"r\":[{\"pin\":1}]}\n",
    );
    assert_eq!(done.rejects("raw"), [serde_json::Value::Null, serde_json::Value::Null]);
    assert_eq!(done.rejects("end_line_offset"), [22, 17]);
    assert!(
        done.bad_rows.contains(r#"found \"x\""#) && done.bad_rows.contains("found (withheld)"),
        "{}",
        done.bad_rows
    );
}

#[test]
fn no_other_column_gets_a_masked_value_with_the_object_around_it() {
    let email = "{name: user_email, type: STRING, mask: sha256}";
    for keys in [
        format!("schema: [{email}, {{name: user, type: JSON}}]"),
        format!("schema: [{email}, {{name: tags, type: STRING}}], explode: tags, unknown_fields: rescue"),
    ] {
        refuses(
            &format!("format: DF_NORMALIZED, {keys}"),
            r#"{"user":[{"email":"a"}]}"#,
            "holds a masked column's",
        );
    }
    let yaml = "- {name: t, schema: [{name: user, type: JSON}, {name: e, type: STRING, from: user.email, mask: redact}]}";
    let error = config::Config::parse("", yaml.as_bytes(), "d", &mut |_| unreachable!()).unwrap_err();
    assert!(error.to_string().contains("the column `user` would hold the same value in clear"), "{error}");
}

#[test]
fn a_column_that_the_data_or_the_live_table_adds_cannot_defeat_a_mask() {
    let table =
        table("unknown_fields: add, schema: [{name: e, type: STRING, from: user.email, mask: sha256}]");
    let error =
        crate::convert::extend(&table, &mut &br#"{"user":{"email":"a","name":"n"}}"#[..]).unwrap_err();
    assert!(error.to_string().contains("would hold the same value in clear"), "{error}");
    let live = [crate::schema::Field::new("user", crate::schema::FieldType::Json)];
    assert!(Converter::new(&table.with_live_columns(&live)).is_err());
}
