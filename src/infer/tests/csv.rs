use serde_json::json;

use super::*;

#[test]
fn cells_get_the_narrowest_type_that_changes_none() {
    let cases: &[(&[&str], &str)] = &[
        (&["1", "", " -20 "], "INT64"),
        (&["1", "007"], "STRING"),
        (&["+4940123"], "STRING"),
        (&["12E3"], "STRING"),
        (&["1.234", "2", "1e-7"], "FLOAT64"),
        (&["123456789012345678901234"], "NUMERIC"),
        (&["1,234"], "STRING"),
        (&["192.168.100.200"], "STRING"),
        (&["1.5", "n/a"], "FLOAT64"),
        (&["TRUE", "false"], "BOOL"),
        (&["2024/01/31"], "DATE"),
        (&["31.01.2024 09:30"], "TIMESTAMP"),
    ];
    for (cells, kind) in cases {
        let file: String = cells.iter().map(|cell| format!("x\t{cell}\n")).collect();
        assert_eq!(
            outline(&table(format!("s\tv\n{file}")).columns),
            format!("s STRING, v {kind}"),
            "{cells:?}"
        );
    }
}

#[test]
fn files_as_people_export_them_load_with_the_right_values() {
    let cases = [
        ("Order ID,Unit-Price\r\n1,2.5\r\n", json!([{"order_id": 1, "unit_price": 2.5}])),
        ("Sales,\n,\nn,s\n1,x\nn,s\n2,y\n", json!([{"n": 1, "s": "x"}, {"n": 2, "s": "y"}])),
        ("sep=;\ns;p\na,b;1.234,5\nc;1,234\n", json!([{"s": "a,b", "p": 1234.5}, {"s": "c", "p": 1.234}])),
        ("p|q\n1,234.5|x\n2,000|y\n", json!([{"p": 1234.5, "q": "x"}, {"p": 2000, "q": "y"}])),
        ("s;p\nx;1.234\n", json!([{"s": "x", "p": "1.234"}])),
        ("n, s\n1, \"a,b\"\n2, c\n", json!([{"n": 1, "s": "a,b"}, {"n": 2, "s": "c"}])),
        ("1,x\n2,y\n", json!([{"column_1": 1, "column_2": "x"}, {"column_1": 2, "column_2": "y"}])),
        ("1,5;\"two\nlines\"\n", json!([{"column_1": 1.5, "column_2": "two\nlines"}])),
        ("0,\n,x\n", json!([{"column_1": 0}, {"column_2": "x"}])),
        (
            "0,\nx,007\n1,\n",
            json!([{"column_1": "0"}, {"column_1": "x", "column_2": "007"}, {"column_1": "1"}]),
        ),
        (",a\n0,x\n", json!([{"column_1": 0, "a": "x"}])),
        ("a,a\n1,2\n", json!([{"a": 1, "a_2": 2}])),
        ("a,b,\n1,2, \n", json!([{"a": 1, "b": 2, "column_3": " "}])),
        ("a,b,\n1,2,\n", json!([{"a": 1, "b": 2}])),
        ("site,2023,2024\nHAM,1,2\n", json!([{"site": "HAM", "_2023": 1, "_2024": 2}])),
        ("[id],[name]\n1,x\n", json!([{"id": 1, "name": "x"}])),
        ("n\n1\n", json!([{"n": 1}])),
        ("a,b\n", json!([])),
    ];
    for (file, rows) in cases {
        assert_eq!(loaded(file), rows, "{file:?} under {}", yaml(file));
    }
}

#[test]
fn a_marker_among_numbers_is_null_and_among_text_is_text() {
    assert_eq!(loaded("n,s\n1,x\nN/A,y\n\\N,\\N\n"), json!([{"n": 1, "s": "x"}, {"s": "y"}, {}]));
    assert_eq!(loaded("n,land\n1,DE\nNA,NA\n"), json!([{"n": 1, "land": "DE"}, {"land": "NA"}]));
}

#[test]
fn encodings_are_detected() {
    let utf16: Vec<_> = "\u{feff}n\tCafé\r\n1\tÜ\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(loaded(utf16), json!([{"n": 1, "cafe": "Ü"}]));
}
