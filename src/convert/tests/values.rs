//! The spellings of every type but dates and times.

use super::column;

#[test]
fn integers_keep_every_digit() {
    column(
        "INT64",
        &[
            ("-12", "-12"),
            (r#"" +007 ""#, "7"),
            ("-0", "0"),
            ("1.0", "1"),
            ("1.5e3", "1500"),
            (r#""1 234 567""#, "1234567"),
            (r#""1,234,567""#, "1234567"),
            (r#""12,34,567""#, "1234567"),
            (r#""−5""#, "-5"),
            ("9007199254740991", "9007199254740991"),
            ("9007199254740992", r#""9007199254740992""#),
            ("-9223372036854775808", r#""-9223372036854775808""#),
            (r#""""#, ""),
            ("9223372036854775808", "!out of the type's range"),
            ("1e999999999999999999999", "!out of the type's range"),
            ("1.5", "!expected INT64, found 1.5: it has a fraction"),
            (r#""1,234""#, "!csv.decimal_comma"),
            (r#""12 34""#, "!expected INT64"),
            (r#""0x1F""#, "!expected INT64"),
            (r#""-""#, "!expected INT64"),
            ("true", "!expected INT64"),
            ("NaN", "!expected INT64"),
        ],
    );
}

#[test]
fn floats_are_copied_or_named() {
    column(
        "FLOAT64",
        &[
            ("0.30000000000000004", "0.30000000000000004"),
            (r#""1.50""#, "1.50"),
            (r#"".5""#, "0.5"),
            (r#""5.""#, "5"),
            ("1.25E+3", "1250"),
            ("-1.5e-300", "-1.5e-300"),
            ("1.7976931348623157e308", "1.7976931348623157e308"),
            ("NaN", r#""NaN""#),
            ("-Infinity", r#""-Infinity""#),
            (r#""+inf""#, r#""Infinity""#),
            ("1e999", "!out of the type's range"),
            ("1e-999", "!out of the type's range"),
            (r#""12%""#, "!expected FLOAT64"),
        ],
    );
}

#[test]
fn decimals_are_rounded_to_their_scale_and_never_through_a_float() {
    column(
        "NUMERIC",
        &[
            ("12345678901234567890.123456789", r#""12345678901234567890.123456789""#),
            ("2.50", r#""2.5""#),
            ("100.00", r#""100""#),
            ("0.0000000005", r#""0.000000001""#),
            ("-0.0000000004", r#""0""#),
            ("9.9999999995", r#""10""#),
            ("1e-999999999999", r#""0""#),
            (r#""1,234.5""#, r#""1234.5""#),
            (r#""1.234,5""#, r#""1234.5""#),
            (r#""1'234.5""#, r#""1234.5""#),
            (r#""0,125""#, r#""0.125""#),
            ("99999999999999999999999999999.9999999995", "!out of the type's range"),
            (r#""1,23.4""#, "!expected NUMERIC"),
            (r#""5 kg""#, "!expected NUMERIC"),
        ],
    );
    column(
        "NUMERIC, precision: 4, scale: 2",
        &[("12.345", r#""12.35""#), ("-12.345", r#""-12.35""#), ("99.995", "!expected NUMERIC(4, 2)")],
    );
    column(
        "NUMERIC, precision: 4, scale: 2, roundingMode: ROUND_HALF_EVEN",
        &[
            ("12.345", r#""12.34""#),
            ("12.355", r#""12.36""#),
            ("12.34501", r#""12.35""#),
            ("0.005", r#""0""#),
        ],
    );
    column("NUMERIC, precision: 2, scale: 2", &[("0.5", r#""0.5""#), ("1", "!out of the type's range")]);
    column(
        "BIGNUMERIC",
        &[
            ("1e-38", r#""0.00000000000000000000000000000000000001""#),
            ("5.7e38", r#""570000000000000000000000000000000000000""#),
            ("5.8e38", "!out of the type's range"),
        ],
    );
}

#[test]
fn booleans_take_the_usual_words() {
    column(
        "BOOL",
        &[
            ("false", "false"),
            (r#""TRUE""#, "true"),
            (r#"" n ""#, "false"),
            ("1", "true"),
            (r#""off""#, "false"),
            ("2", "!write true or false"),
        ],
    );
}

#[test]
fn strings_keep_their_text() {
    column(
        "STRING",
        &[
            (r#""""#, r#""""#),
            (r#"" a ""#, r#"" a ""#),
            ("1.50", r#""1.50""#),
            ("true", r#""true""#),
            (r#""\ud83d\ude00\u0000""#, r#""\ud83d\ude00\u0000""#),
            (r#""\ud83d""#, "!half of a surrogate pair"),
            (r#""\ude00\ud83d""#, "!half of a surrogate pair"),
            (r#"{"a":1}"#, "!RECORD or JSON"),
            ("[1]", "!REPEATED or JSON"),
        ],
    );
    column(
        "STRING, maxLength: 2",
        &[(r#""é😀""#, r#""é😀""#), (r#""\u00e9\n""#, r#""é\n""#), (r#""abc""#, "!expected STRING(2)")],
    );
}

#[test]
fn bytes_come_out_as_standard_base64() {
    column(
        "BYTES",
        &[
            (r#""aGk=""#, r#""aGk=""#),
            (r#""aGk""#, r#""aGk=""#),
            (r#""-_8=""#, r#""+/8=""#),
            (r#""aG\r\nk=\n""#, r#""aGk=""#),
            (r#""""#, r#""""#),
            (r#""a""#, "!base64"),
            (r#""two words""#, "!base64"),
        ],
    );
    column("BYTES, maxLength: 1", &[(r#""aGk=""#, "!expected BYTES(1)")]);
}

#[test]
fn json_is_kept_as_it_is() {
    column(
        "JSON",
        &[
            (r#"{ "a" : [1.0, null, {}], "b": "\n" }"#, r#"{"a":[1.0,null,{}],"b":"\n"}"#),
            (r#""{}""#, r#""{}""#),
            ("[NaN]", r#"["NaN"]"#),
            ("null", ""),
            (r#"["\ud800"]"#, "!half of a surrogate pair"),
            ("[1.7e308,true,false]", "[1.7e308,true,false]"),
            ("1e999", r#""1e999""#),
            (r#"{"a":[-1.8E+308]}"#, r#"{"a":["-1.8E+308"]}"#),
            (&"9".repeat(309), &format!("\"{}\"", "9".repeat(309))),
        ],
    );
}

#[test]
fn arrays_hold_neither_null_nor_arrays() {
    column(
        "INT64, mode: REPEATED",
        &[
            (r#"[ 1, "2" ]"#, "[1,2]"),
            ("null", "[]"),
            ("3", "[3]"),
            ("[1,null]", "!cannot hold null"),
            (r#"[""]"#, "!cannot hold null"),
            ("[[1]]", "!cannot hold arrays"),
        ],
    );
    column(
        "RECORD, mode: REPEATED, fields: [{name: a, type: INT64, mode: REQUIRED}]",
        &[
            (r#"[{"a":1},{"A":2}]"#, r#"[{"a":1},{"a":2}]"#),
            (r#"{"a":1}"#, r#"[{"a":1}]"#),
            (r#"[{"a":1},{}]"#, "!column v.a: the column is a REQUIRED INT64"),
            (r#"[{"a":null}]"#, "!REQUIRED"),
            ("[5]", "!not an object"),
        ],
    );
}

#[test]
fn geography_is_checked_for_its_notation() {
    column(
        "GEOGRAPHY",
        &[
            (r#""POINT(-122.08 37.38)""#, r#""POINT(-122.08 37.38)""#),
            (r#""polygon ((0 0, 1 0, 1 1, 0 0))""#, r#""polygon ((0 0, 1 0, 1 1, 0 0))""#),
            (
                r#""GEOMETRYCOLLECTION(POINT(1 2), POINT EMPTY)""#,
                r#""GEOMETRYCOLLECTION(POINT(1 2), POINT EMPTY)""#,
            ),
            (
                r#"{"type": "Point", "coordinates": [1, 2]}"#,
                r#""{\"type\":\"Point\",\"coordinates\":[1,2]}""#,
            ),
            (
                r#""0101000000000000000000F03F0000000000000040""#,
                r#""0101000000000000000000F03F0000000000000040""#,
            ),
            (r#""POINT(37 -122)""#, "!longitude comes first"),
            (r#""POINT(1 2""#, "!WKT"),
            (r#""Paris""#, "!WKT"),
            (r#"{"type":"Feature"}"#, "!must be a geometry"),
        ],
    );
}

#[test]
fn intervals_come_out_in_full() {
    column(
        "INTERVAL",
        &[
            (r#""P1Y2M3DT4H5M6.5S""#, r#""P1Y2M3DT4H5M6.5S""#),
            (r#""P2W""#, r#""P0Y0M14DT0H0M0S""#),
            (r#""-PT90.25S""#, r#""P0Y0M0DT0H-1M-30.25S""#),
            (r#""1-2 -3 4:05:06""#, r#""P1Y2M-3DT4H5M6S""#),
            (r#""36:00:00""#, r#""P0Y0M0DT36H0M0S""#),
            (r#""P10001Y""#, "!10,000 years"),
            (r#""P1D2Y""#, "!write it as"),
            (r#""P""#, "!write it as"),
        ],
    );
}
