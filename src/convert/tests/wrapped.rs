//! Values that come with more around them: a currency, a percent sign, a type, or quotes.

use super::{NS, column, gives, refuses};

#[test]
fn money_is_a_number_if_the_column_has_one_currency() {
    column(
        "NUMERIC",
        &[
            (r#""$1,234.50""#, r#""1234.5""#),
            (r#""1.234,50 €""#, r#""1234.5""#),
            (r#""(12.50)""#, r#""-12.5""#),
            (r#""($ 12.50)""#, r#""-12.5""#),
            (r#""-£3""#, r#""-3""#),
            (r#""CHF 1'000.-""#, "!expected NUMERIC"),
            (r#""12.50-""#, r#""-12.5""#),
            (r#""USD -7""#, r#""-7""#),
            (r#""(-1)""#, "!expected NUMERIC"),
            (r#""ABC 12""#, "!expected NUMERIC"),
            (r#""$1,234""#, "!decimals or thousands"),
        ],
    );
    column(
        "INT64, currency: €",
        &[(r#""5 €""#, "5"), ("5", "5"), (r#""$5""#, "!not in the column's `currency`")],
    );
    let keys = format!("format: CSV, max_bad_rows: all, {NS}");
    refuses(&keys, "n\n$1\n2\n€3\n", "line 4, column n: the amount is in €, and an earlier one in $");
    gives(&keys, "n,s\n$1,a,b\n€3,c\n", r#"{"n":3,"s":"c"}"#);
}

#[test]
fn a_percentage_needs_parse() {
    column("NUMERIC", &[(r#""12%""#, "!`parse: percent`")]);
    column(
        "NUMERIC, parse: percent",
        &[
            (r#""12.5%""#, r#""0.125""#),
            (r#""(3,5 %)""#, "!expected"),
            (r#""-3,5 %""#, r#""-0.035""#),
            ("0", r#""0""#),
            ("12", "!without a %"),
        ],
    );
    column("FLOAT64, parse: percent", &[(r#""150%""#, "1.5"), (r#""0%""#, "0")]);
}

#[test]
fn serial_dates_days_and_ticks_need_parse() {
    column("DATE", &[("45351", "!excel"), (r#""0000-00-00""#, "!`null_values`")]);
    column(
        "DATE, parse: excel",
        &[
            ("45351", r#""2024-02-29""#),
            ("59", r#""1900-02-28""#),
            ("61", r#""1900-03-01""#),
            ("60", "!no day"),
            ("0", "!no day"),
        ],
    );
    column(
        "DATETIME, parse: excel",
        &[("45351.3333333333", r#""2024-02-29 08:00:00""#), (r#""45351,75""#, r#""2024-02-29 18:00:00""#)],
    );
    column("TIME, parse: excel", &[("0.75", r#""18:00:00""#)]);
    column(
        "DATE, parse: epoch_days",
        &[("19782", r#""2024-02-29""#), ("-1", r#""1969-12-31""#), ("1e30", "!outside the years")],
    );
    column("TIMESTAMP, parse: ticks", &[("638448048000000019", r#""2024-02-29T12:00:00.000001Z""#)]);
    column(
        "TIMESTAMP",
        &[("638448048000000000", "!ticks"), (r#""/Date(1700000000000+0100)/""#, r#""2023-11-14T22:13:20Z""#)],
    );
    super::column_in(
        "timezone: America/New_York,",
        "DATE, parse: epoch_days",
        &[("19782", r#""2024-02-29""#)],
    );
}

#[test]
fn numbers_that_all_spell_an_hour_are_no_epochs() {
    let keys = |parse: &str| format!("format: CSV, schema: [{{name: t, type: TIMESTAMP, {parse}}}]");
    refuses(
        &keys(""),
        "t\n2024050601\n2024050602\n",
        "line 2, column t: each number in this column is ambiguous",
    );
    gives(
        &keys(""),
        "t\n2024050601\n2024050699\n",
        r#"{"t":"2034-02-20T12:16:41Z"} {"t":"2034-02-20T12:18:19Z"}"#,
    );
    gives(&keys("parse: '%Y%m%d%H'"), "t\n2024050601\n", r#"{"t":"2024-05-06T01:00:00Z"}"#);
}

#[test]
fn mongodbs_and_dynamodbs_wrappers_are_taken_off() {
    column(
        "INT64",
        &[
            (r#"{"$numberLong":"9007199254740993"}"#, r#""9007199254740993""#),
            (r#"{"N":"5"}"#, "5"),
            (r#"{"NULL":true}"#, ""),
            (r#"{"N":5}"#, "!RECORD or JSON"),
        ],
    );
    column(
        "STRING",
        &[(r#"{"$oid":"65f0"}"#, r#""65f0""#), (r#"{"$oid":"65f0","more":1}"#, "!RECORD or JSON")],
    );
    column("FLOAT64", &[(r#"{"$numberDouble":"-Infinity"}"#, r#""-Infinity""#)]);
    column("BYTES", &[(r#"{"$binary":{"base64":"SGk=","subType":"00"}}"#, r#""SGk=""#)]);
    column(
        "TIMESTAMP",
        &[
            (r#"{"$date":{"$numberLong":"-1000"}}"#, r#""1969-12-31T23:59:59Z""#),
            (r#"{"$date":"2024-01-02T03:04:05Z"}"#, r#""2024-01-02T03:04:05Z""#),
        ],
    );
    let keys =
        "envelope: dynamodb, schema: [{name: Item, type: JSON}, {name: l, type: INT64, mode: REPEATED}]";
    gives(
        keys,
        r#"{"Item":{"l":{"NS":["1","2"]}}} {"Item":{"M":{"a":{"L":[{"BOOL":true},{"N":"1.50"}]}}}}"#,
        r#"{"l":[1,2]} {"Item":{"a":[true,1.50]}}"#,
    );
    refuses(keys, r#"{"l":[1]}"#, "expected a DynamoDB item");
}

#[test]
fn a_feature_is_its_properties_its_geometry_and_its_id() {
    let keys = "envelope: geojson, schema: [{name: id, type: STRING}, {name: n, type: INT64}, {name: geometry, type: GEOGRAPHY}]";
    let feature = r#"{"type":"Feature","id":"a","bbox":[1,2,1,2],"geometry":{"type":"Point","coordinates":[1,2]},"properties":{"n":1}}"#;
    gives(keys, feature, r#"{"n":1,"id":"a","geometry":"{\"type\":\"Point\",\"coordinates\":[1,2]}"}"#);
    refuses(keys, r#"{"type":"FeatureCollection","features":[]}"#, "expected a GeoJSON Feature");
}

#[test]
fn a_record_may_be_an_empty_array_or_inside_a_string() {
    let record = "RECORD, fields: [{name: a, type: INT64}]";
    column(
        record,
        &[
            ("[ ]", ""),
            (r#""{\"a\":1}""#, r#"{"a":1}"#),
            (r#""{\"a\":1} x""#, "!not an object"),
            (r#""{\"b\":1}""#, "!column v.b"),
        ],
    );
    column(
        &format!("{record}, mode: REPEATED"),
        &[(r#""[{\"a\":1}]""#, r#"[{"a":1}]"#), ("[[],{}]", "[{},{}]")],
    );
    column("STRING, mode: REPEATED", &[(r#""[1]""#, r#"["[1]"]"#)]);
    gives(NS, "\"{\\\"n\\\":1}\"\n[\"{\\\"n\\\":2}\"]", r#"{"n":1} {"n":2}"#);
}
