//! `infer`, and the keys that let a feed grow.

use std::fs::File;

use crate::support::{ORDERS, Ran, Workspace};

#[test]
fn an_inferred_entry_is_appended_and_its_file_loads() {
    let work = Workspace::new("");
    work.write("Stock Count 2025-03.csv", "SKU;Units;Price\n007;12;1,5\n");
    let entry = work.ok(&["infer", "Stock Count 2025-03.csv"]);
    work.write("schemas.yaml", ORDERS.trim_end().to_owned() + &entry);
    work.ok(&["load", "Stock Count 2025-03.csv"]);
    assert_eq!(work.rows("SELECT sku, units, price FROM staging.stock_count"), ["007,12,1.5"]);
}

#[test]
fn standard_input_needs_a_name_and_no_schemas_file() {
    let work = Workspace::new("not: [valid");
    work.write("sample", r#"{"page":1,"data":[{"n":1}]}"#);
    let piped = |args: &[&str]| {
        Ran::from(work.command(args).stdin(File::open(work.path("sample")).unwrap()).output().unwrap())
    };
    piped(&["infer", "-"]).exits(2).says(&["--name"]);
    assert!(piped(&["infer", "--name", "t", "-"]).exits(0).out.contains("records_at: data"));
    assert!(
        piped(&["infer", "--name", "t", "--records-at", ".", "-"])
            .exits(0)
            .out
            .contains("{name: page, type: INT64}")
    );
}

#[test]
fn a_file_that_gives_no_entry_prints_none() {
    let work = Workspace::new("");
    work.write("cut.json", "[{\"n\":1},");
    assert_eq!(work.run(&["infer", "cut.json"]).exits(1).says(&["cut.json", "cut short"]).out, "");
    work.run(&["infer", "missing.json"]).exits(2).says(&["missing.json"]);
    work.run(&["infer", "."]).exits(2).says(&["is a folder"]);
}

#[test]
fn columns_that_one_file_adds_serve_the_next() {
    let work = Workspace::new("- {name: orders, unknown_fields: add, schema: [{name: id, type: INT64}]}");
    work.write("orders_1.json", r#"{"id":1,"Net Weight":1.5,"site":null}"#).ok(&["load", "orders_1.json"]);
    work.write("orders_2.json", r#"{"id":2,"Net Weight":2,"site":{"room":4}}"#)
        .ok(&["load", "orders_2.json"]);
    assert_eq!(
        work.rows("SELECT id, net_weight = 2, site ->> 'room' FROM staging.orders ORDER BY id"),
        ["1,false,", "2,true,4"]
    );
}

#[test]
fn an_option_overrules_a_guess_and_goes_into_the_entry() {
    let work = Workspace::new("");
    work.write("towns.txt", "Name|Town;1,5\nBo|Oslo;?\nEnd\n");
    let options = [
        "--delimiter",
        ";",
        "--header",
        "false",
        "--null-values",
        "?",
        "--footer",
        "End",
        "--timezone",
        "Europe/Oslo",
    ];
    let entry = work.ok(&[&["infer", "towns.txt"], &options[..]].concat());
    assert!(entry.contains("  timezone: \"Europe/Oslo\"\n"), "{entry}");
    work.write("schemas.yaml", entry).ok(&["load", "towns.txt"]);
    assert_eq!(work.rows("SELECT * FROM staging.towns"), ["Name|Town,1.5", "Bo|Oslo,"]);
    work.run(&["infer", "--header", "perhaps", "towns.txt"]).exits(2).says(&["true or false"]);
}

#[test]
fn an_avro_file_is_inferred_checked_and_merged_with_no_cloud() {
    let schema =
        r#"{"type":"record","name":"r","fields":[{"name":"id","type":"long"},{"name":"v","type":"string"}]}"#;
    let schema = apache_avro::Schema::parse_str(schema).unwrap();
    let mut writer = apache_avro::Writer::new(&schema, Vec::new()).unwrap();
    for (id, v) in [(1_i64, "old"), (2, "b"), (1, "new")] {
        let fields = vec![("id".into(), id.into()), ("v".into(), v.into())];
        writer.append_value(apache_avro::types::Value::Record(fields)).unwrap();
    }
    let work = Workspace::new("");
    work.write("stock.avro", writer.into_inner().unwrap());
    work.write("schemas.yaml", work.ok(&["infer", "--primary-key", "id", "stock.avro"]));
    assert!(work.ok(&["check", "stock.avro"]).contains("would load 3 rows"));
    work.ok(&["load", "stock.avro"]);
    assert_eq!(work.rows("SELECT id, v FROM staging.stock ORDER BY id"), ["1,new", "2,b"]);
}
