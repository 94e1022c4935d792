//! The file as a whole: its encodings, its YAML and its messages.

use std::path::Path;

use super::*;
use crate::config::{Format, json_schema, keys};

const PLAIN: &str = "- name: t\n  description: Größe\n  schema:\n    - name: n\n      type: INT64\n";

#[test]
fn an_error_shows_file_line_column_text_and_fix() {
    let expected = "schemas.yaml, line 6, column 3: unknown key `fromat` in a table\n      fromat: CSV\n      ^\n  did you mean `format`?";
    assert_eq!(refusal(format!("{PLAIN}  fromat: CSV\n")), expected);
}

#[test]
fn errors_are_reported_together_once_each_and_in_order() {
    let message = refusal(
        "- {name: a, schema: &s [{name: n, type: STRNG}]}\n- {name: b, timezone: Mars, schema: *s}\n- {nmae: c, schema: *s}",
    );
    let heads: Vec<_> = message.lines().filter_map(|line| line.strip_prefix("schemas.yaml, ")).collect();
    let expected = [
        "line 1, column 41: `STRNG` is not a BigQuery type",
        "line 2, column 23: `Mars` is not a known time zone",
        "line 3, column 4: unknown key `nmae` in a table",
    ];
    assert_eq!(heads, expected);
}

#[test]
fn the_file_reads_the_same_however_an_editor_saves_it() {
    let windows = PLAIN.replace('\n', "\r\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{windows}");
    let saved = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        marked.into_bytes(),
        PLAIN.replace('\n', "\r").into_bytes(),
        PLAIN.replace('\n', " \t\n").into_bytes(),
        format!("---\n{PLAIN}...\n").into_bytes(),
    ];
    for bytes in saved {
        assert_eq!(parse(bytes).tables()[0].spec(), parse(PLAIN).tables()[0].spec());
    }
}

#[test]
fn joined_files_give_all_their_tables() {
    let second = PLAIN.replace("name: t", "name: u");
    assert_eq!(parse(format!("{PLAIN}\u{feff}{second}")).tables().len(), 2);
    assert_eq!(parse(format!("{PLAIN}---\n{second}")).tables().len(), 2);
}

#[test]
fn text_that_is_not_yaml_is_refused_with_its_fix() {
    assert_says(&refusal(b"- name: t\n  description: Gr\xf6\xdfe\n"), &["line 2, column 18", "UTF-8"]);
    assert_says(&refusal("- name: t\n\tschema: []\n"), &["line 2", "indent with spaces"]);
    assert_says(&refusal("- name: t\n  match: *.csv\n"), &["line 2", "in quotes"]);
    assert_says(&refusal("- name: t\n  match: !tmp/*\n"), &["as a tag", "in quotes"]);
    assert_says(&refusal("- name: t\n  partition_path: %Y\n"), &["line 2", "in quotes"]);
    assert_says(&refusal("- name: t\n  name: u\n"), &["line 2", "`name` stands twice"]);
    assert_says(&refusal(format!("```yaml\n{PLAIN}```\n")), &["line 1", "Markdown fence"]);
    assert_says(&refusal("name: t\n"), &["a mapping is not a list of tables", "`- `"]);
    assert_says(&refusal("# nothing yet\n"), &["the file is empty"]);
    assert!(parse("[]").tables().is_empty());
}

#[test]
fn merge_keys_yield_to_a_mappings_own_keys_and_to_earlier_merges() {
    let config = parse(
        "- &a {name: a, format: CSV, schema: [{name: n, type: INT64}]}\n\
         - &b {<<: *a, name: b, format: DF, dataset: raw}\n\
         - {name: c, <<: [*a, *b]}",
    );
    let read: Vec<_> = config.tables().iter().map(|table| (table.id.to_string(), table.format)).collect();
    assert_eq!(
        read,
        [("staging.a".into(), Format::Csv), ("raw.b".into(), Format::Frame), ("raw.c".into(), Format::Csv)]
    );
}

#[test]
fn aliases_and_nesting_are_bounded() {
    let level = |n: usize| format!("- &a{} [{}]\n", n + 1, format!("*a{n},").repeat(10));
    assert_says(
        &refusal(format!("- &a0 x\n{}", (0..30).map(level).collect::<String>())),
        &["aliases expand"],
    );
    assert_says(&refusal("- &a [*a]"), &["inside its own anchor"]);
    assert_says(&refusal(format!("{}{}", "[".repeat(100), "]".repeat(100))), &["nested more than"]);
    assert_says(&refusal("[".repeat(100_000)), &["line 1"]);
}

#[test]
fn a_table_is_found_by_its_name_or_with_its_dataset() {
    let config = parse(
        "- &t {name: orders, schema: [{name: n, type: INT64}]}\n- {<<: *t, dataset: raw}\n- {<<: *t, name: stock}",
    );
    assert_eq!((config.find("raw.orders").unwrap(), config.find("stock").unwrap()), (1, 2));
    assert_says(&config.find("orders").unwrap_err().to_string(), &["staging.orders, raw.orders"]);
    assert_says(&config.find("stok").unwrap_err().to_string(), &["did you mean `stock`?"]);
}

#[test]
fn illegal_and_repeated_table_names_are_refused() {
    let named = |name: &str| PLAIN.replace("name: t", &format!("name: {name}"));
    assert_says(&refusal(named("raw.t")), &["line 1", "goes in `dataset`"]);
    assert_says(&refusal(named("a`b")), &["not a legal table name"]);
    assert_says(&refusal(named("t__Rejects")), &["kept for bad rows"]);
    assert_says(&refusal(named("t\n  dataset: a-b")), &["line 2", "not a legal dataset name"]);
    assert_says(&refusal(format!("{PLAIN}{}", named("T"))), &["line 6", "already defined on line 1"]);
    assert_eq!(parse(named("größe 2-b")).tables()[0].id.name, "größe 2-b");
}

#[test]
fn the_published_json_schema_is_current() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/schemas.schema.json");
    let current = format!("{:#}\n", json_schema());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, &current).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == current, "run `UPDATE_DOCS=1 cargo test json_schema`");
}

#[test]
fn the_reference_names_every_key() {
    let reference = include_str!("../../../docs/schemas.md");
    for section in
        [&keys::TABLE, &keys::FIELD, &keys::CSV, &keys::AFTER_LOAD, &keys::LOOKUP, &keys::PARTITION_RANGE]
    {
        for key in section.keys {
            assert!(reference.contains(&format!("`{}`", key.name)), "docs/schemas.md lacks `{}`", key.name);
        }
    }
}
