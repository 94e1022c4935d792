//! Which tables match a name.

use super::*;

fn config(entries: &[&str]) -> Config {
    parse(
        entries
            .iter()
            .map(|keys| format!("- {{name: {keys}, schema: [{{name: n, type: INT64}}]}}\n"))
            .collect::<String>(),
    )
}

fn matching(config: &Config, name: &str) -> String {
    let names: Vec<_> =
        config.route(name).into_iter().map(|index| config.tables()[index].id.name.as_str()).collect();
    names.join(" ")
}

#[test]
fn a_table_takes_the_names_in_which_its_own_stands_alone() {
    let config = config(&["table_1", "orders", "orders_eu", "größe"]);
    let cases = [
        ("table-1_data.json", "table_1"),
        ("in/TABLE_1/a.json", "table_1"),
        ("table_1b.json", "table_1"),
        ("table_10.json", ""),
        ("orders20240101.json", "orders"),
        ("reorders.json", ""),
        ("reorders/orders.json", "orders"),
        ("orders-eu.json", "orders_eu"),
        ("orders_europe.json", "orders"),
        ("orders/orders_eu.json", "orders orders_eu"),
        ("GRÖßE.csv", "größe"),
        ("éorders.csv", ""),
    ];
    for (name, tables) in cases {
        assert_eq!(matching(&config, name), tables, "{name}");
    }
}

#[test]
fn globs_replace_matching_by_name_and_can_exclude() {
    let config =
        config(&["a, match: ['in/*.{csv,tsv}', 'deep/**', '!**/*.tmp']", "b, match: '!**/_SUCCESS'"]);
    let cases = [
        ("in/x.tsv", "a"),
        ("in/y/x.csv", ""),
        ("a.csv", ""),
        ("deep/y/x", "a"),
        ("deep/x.tmp", ""),
        ("b/1", "b"),
        ("b/_SUCCESS", ""),
    ];
    for (name, tables) in cases {
        assert_eq!(matching(&config, name), tables, "{name}");
    }
}

#[test]
fn a_miss_is_explained_by_what_comes_nearest() {
    let config = config(&["table_1", "shipments", "stock, match: ['*.csv', '!old*']"]);
    let cases = [
        ("table_10.json", "`table_1` occurs in the name, but runs on"),
        ("in/x.CSV", "`stock` matches `*.csv`, where letter case counts"),
        ("old.csv", "`stock` excludes `old*`"),
        ("stock.json", "`stock` matches only what its `match` names"),
        ("in/shipment.json", "the nearest is `shipments`"),
        ("x.json", "add `match`"),
    ];
    for (name, reason) in cases {
        assert_says(&config.explain_miss(name), &[reason]);
    }
}

#[test]
fn each_sample_file_goes_to_one_sample_table_and_each_table_has_a_file() {
    let config = parse(include_str!("../../../schemas.yaml"));
    let bucket = concat!(env!("CARGO_MANIFEST_DIR"), "/test_files/bucket");
    let entries = walkdir::WalkDir::new(bucket).into_iter().map(Result::unwrap);
    let mut fed = vec![false; config.tables().len()];
    for file in entries.filter(|entry| entry.file_type().is_file()) {
        let name = file.path().strip_prefix(bucket).unwrap().to_string_lossy();
        let [index] = config.route(&name)[..] else {
            panic!("{name} goes to {:?}", matching(&config, &name))
        };
        fed[index] = true;
    }
    assert!(!fed.contains(&false), "{fed:?}");
}
