//! Totals, notes and units are never loaded silently, and a key drops each.

use super::{converted, gives, refuses};

const ROWS: &str = "item,units\nTea,3\nOats,12\n";
const TWO: &str = r#"{"item":"Tea","units":3} {"item":"Oats","units":12}"#;

fn keys(options: &str) -> String {
    format!(
        "format: CSV, csv: {{{options}}}, schema: [{{name: item, type: STRING}}, {{name: units, type: INT64}}]"
    )
}

#[test]
fn a_total_rejects_the_file_until_the_key_that_is_named_drops_it() {
    for (row, pattern) in
        [("Total,15", "Total"), ("\"Grand total:\",15", "Grand total:"), ("Summe,15", "Summe"), (",15", "")]
    {
        let (input, key) = (format!("{ROWS}{row}\n"), format!("footer: [\"{pattern}\"]"));
        refuses(
            &keys(""),
            &input,
            &format!("line 4: \"{row}\" looks like a total of other rows; drop it with `csv.{key}`"),
        );
        gives(&keys(&key), &input, TWO);
        assert_eq!(converted(&keys("footer: []"), &input).summary.rows, 3);
    }
}

#[test]
fn a_total_is_found_below_any_number_of_rows() {
    let rows = format!("item,units\n{}", "Tea,2\n".repeat(9_000));
    refuses(&keys(""), format!("{rows}Total,18000\n"), "line 9002: \"Total,18000\" looks like a total");
    assert_eq!(converted(&keys(""), format!("{rows}Total,7\n")).summary.rows, 9_001);
    let rising: String = (0..50_000).map(|number| format!("Tea,{number}\n")).collect();
    assert_eq!(converted(&keys(""), format!("item,units\n{rising}Total,50000\n")).summary.rows, 50_001);
}

#[test]
fn subtotals_and_a_total_on_top_are_found_too() {
    for input in ["item,units\nTotal,15\nTea,3\nOats,12\n", "item,units\nTea,3\nTea Total,3\nOats,12\n"] {
        refuses(&keys(""), input, "`csv.drop_rows: [");
        gives(&keys("drop_rows: '*Total'"), input, TWO);
    }
}

#[test]
fn a_product_named_total_is_data() {
    for row in ["Total,7", "Total Wine,7", "Totally,15"] {
        assert_eq!(converted(&keys(""), format!("{ROWS}{row}\n")).summary.rows, 3);
    }
    let both = format!("{ROWS}Total,7\nTotal,22\n");
    gives(&keys("footer: Total"), both, &format!(r#"{TWO} {{"item":"Total","units":7}}"#));
}

#[test]
fn a_footer_is_dropped_only_at_the_end() {
    let keys = keys("footer: [Total, '(* rows*']");
    gives(&keys, format!("{ROWS}Total,15\n\n(2 rows affected)"), TWO);
    gives(&keys, ROWS, TWO);
    refuses(
        &keys,
        format!("{ROWS}(2 rows)\nRice,7\n"),
        "if it is a note at the end, list it in `csv.footer`",
    );
}

#[test]
fn units_are_refused_until_they_are_dropped_and_data_never_is() {
    let as_text = keys("").replace("INT64", "STRING");
    for row in [",(pcs)", "-,kg", "----,-----"] {
        let input = ROWS.replacen('\n', &format!("\n{row}\n"), 1);
        refuses(&keys(""), &input, "`csv.skip_after_header: 1`");
        refuses(&as_text, &input, "`csv.skip_after_header: 1`");
        gives(&keys("skip_after_header: 1"), &input, TWO);
    }
    gives(&keys("null_values: ['---']"), "item,units\n---,---\nTea,3\n", r#"{} {"item":"Tea","units":3}"#);
    refuses(
        &keys("skip_after_header: 1"),
        ROWS,
        "looks like data, but `csv.skip_after_header` would drop it",
    );
    assert_eq!(converted(&as_text, "item,units\nShirt,M\nShoe,42\nBoot,43\n").summary.rows, 3);
}
