//! Tables adapted to the live table's columns.

use super::*;
use crate::config::{Fill, table};
use crate::schema::{Field, compare};

fn entry(keys: &str, schema: &str) -> Table {
    table(&format!("- {{name: t, schema: [{schema}], {keys}}}"))
}

fn live(schema: &str) -> Vec<Field> {
    entry("", schema).spec().fields
}

#[test]
fn a_retyped_column_gets_a_suffix_and_earlier_ones_are_left_unfilled() {
    let existing =
        entry("", "{name: a, type: INT64, mode: REQUIRED}, {name: a__bo, type: BOOL}, {name: b, type: DATE}");
    let versioned =
        entry("", "{name: a, type: STRING}, {name: b, type: DATE}").versioned(&existing.spec().fields);
    assert_eq!(column_names(&versioned), ["a__st", "b", "a", "a__bo"]);
    let fills: Vec<_> = versioned.columns.iter().map(|column| column.fill.clone()).collect();
    assert_eq!(fills, [Fill::Key("a".into()), Fill::Name, Fill::Nothing, Fill::Nothing]);
    let changes: Vec<_> =
        compare(&versioned.spec(), &existing.spec()).changes.iter().map(ToString::to_string).collect();
    assert_eq!(changes, ["add column a__st STRING", "make column a NULLABLE"]);
}

#[test]
fn members_and_arrays_are_versioned_and_dated_versions_reused() {
    let record = |kind| format!("{{name: r, type: RECORD, fields: [{{name: m, type: {kind}}}]}}");
    let nested = entry("", &record("NUMERIC")).versioned(&live(&record("INT64")));
    assert_eq!(nested.columns[0].members[0].field.name, "m__de");

    let array = || entry("", "{name: a, type: STRING, mode: REPEATED}");
    assert_eq!(column_names(&array().versioned(&live("{name: a, type: STRING}"))), ["a__arr_st", "a"]);
    let dated = live("{name: a, type: STRING}, {name: a__arr20240101_1200, type: STRING, mode: REPEATED}");
    assert_eq!(column_names(&array().versioned(&dated)), ["a__arr20240101_1200", "a"]);
}

#[test]
fn a_retyped_array_goes_on_in_the_column_that_the_table_has_for_it() {
    let written_to = |others: &str| {
        let array = entry("", "{name: a, type: STRING, mode: REPEATED}");
        array.versioned(&live(&format!("{{name: a, type: INT64}}, {others}"))).columns[0].field.name.clone()
    };
    let [singers, own] =
        ["a__st", "a__arr_st"].map(|name| format!("{{name: {name}, type: STRING, mode: REPEATED}}"));
    assert_eq!(written_to(&singers), "a__st");
    assert_eq!(written_to(&format!("{own}, {singers}")), "a__arr_st");
    assert_eq!(written_to("{name: a__st, type: STRING}"), "a__arr_st");
}

#[test]
fn a_primary_key_is_never_versioned() {
    let merged = entry("write: merge, primary_key: a", "{name: a, type: STRING}");
    assert_eq!(column_names(&merged.versioned(&live("{name: a, type: INT64}"))), ["a"]);
}

#[test]
fn gained_columns_are_adopted_at_any_depth_unless_they_have_a_default() {
    let gained = live(
        "{name: R, type: RECORD, fields: [{name: a, type: INT64}, {name: b, type: DATE}]}, {name: c, type: BOOL}, \
         {name: seen, type: DATE, defaultValueExpression: CURRENT_DATE()}",
    );
    let adopted =
        entry("", "{name: r, type: RECORD, fields: [{name: a, type: INT64}]}").with_live_columns(&gained);
    assert_eq!(column_names(&adopted), ["r", "c"]);
    assert_eq!(adopted.spec().fields[0].fields, gained[0].fields);
}
