//! Text as other programs write it, and what only looks like that.

use super::*;

const ROWS: &str = "item,units,price\nTea,3,1.8\nOats,12,2.5\n";
const SHOP: &str = "item='Tea' units=3 price=1.8; item='Oats' units=12 price=2.5";
const UNNAMED_SHOP: &str = "column_1='Tea' column_2=3 column_3=1.8; column_1='Oats' column_2=12 column_3=2.5";

fn below_header(row: &str) -> String {
    ROWS.replacen('\n', &format!("\n{row}\n"), 1)
}

#[test]
fn any_delimiter_and_quote_is_found() {
    all_give(
        ["~|~", "||", "::", "|~", "\u{1}", "\u{1F}", "¦", "~", "^", ":", " ", "   ", " | ", ", ", "\t"]
            .map(|mark| (ROWS.replace(',', mark), SHOP)),
    );
    all_give([
        ("item  units price\nTea       3   1.8\n Oats     12   2.5 \n", SHOP),
        ("Tea;3;1,80\nOats;12;2,50\n", UNNAMED_SHOP),
        ("Tea\u{1}3\u{1}1.8\nOats\u{1}12\u{1}2.5\n", UNNAMED_SHOP),
        ("'item','units','price'\n'Tea',3,1.8\n'Oats',12,2.5\n", SHOP),
        (
            " item | units | price \n------+-------+-------\n Tea  |     3 |   1.8\n Oats |    12 |   2.5\n(2 rows)\n",
            SHOP,
        ),
        (
            "+---+---+\n| item | units | price |\n+---+---+\n| Tea  | 3 | 1.8 |\n| Oats | 12 | 2.5 |\n+---+---+\n",
            SHOP,
        ),
        ("| item | units | price |\n|---|---|---|\n| Tea | 3 | 1.8 |\n| Oats | 12 | 2.5 |\n", SHOP),
        ("NAME        AGE\ngreen tea   3\noats        12\n", "NAME='green tea' AGE=3; NAME='oats' AGE=12"),
        ("id;sizes\n1;3,4,5\n2;6,7,8\n", "id=1 sizes='3,4,5'; id=2 sizes='6,7,8'"),
        ("id,s\n1,\"a \\\"b\\\", c\"\n2,d\n", r"id=1 s='a \'b\', c'; id=2 s='d'"),
    ]);
}

#[test]
fn one_column_stays_one() {
    all_give([
        ("name\nSmith, John\nDoe, Jane\n", "name='Smith, John'; name='Doe, Jane'"),
        ("full name\nJohn Smith\nJane Doe\n", "full_name='John Smith'; full_name='Jane Doe'"),
        ("address\n12 Main St\n14 High St\n", "address='12 Main St'; address='14 High St'"),
        ("price\n1,5\n2,25\n", "price=1.5; price=2.25"),
        ("10:30:00\n11:45:00\n", "column_1='10:30:00'; column_1='11:45:00'"),
        ("url\nhttp://a/1\nhttp://b/2\n", "url='http://a/1'; url='http://b/2'"),
    ]);
}

#[test]
fn titles_comments_units_totals_and_notes_are_no_rows() {
    let above = [
        "Stock report,March,\n,,\n",
        "Stock,of,shop\n",
        "Report\nYear,2024\n\n",
        "Shop,Leeds,,,,\n",
        "# a, b, c\n#\n",
        "// made today\n",
    ];
    all_give(above.map(|top| (format!("{top}{ROWS}"), SHOP)));
    all_give(
        [
            ",(pcs),(EUR)",
            "-,pcs,EUR",
            ",,-",
            ",[1],[€/kg]",
            "----,-----,-----",
            "string,int,float",
            "# checked",
        ]
        .map(|row| (below_header(row), SHOP)),
    );
    let below = [
        "Total,15,4.3\n",
        "Total,15,\nAverage,7.5,2.15\n",
        ",15,4.3\n",
        "\n(2 rows affected)\n",
        "TRAILER,2\n",
        "Source: the shop,,\n",
        "Grand Total,15,4.3\n,,\nPrinted 2024-03-01,,\n* without tax",
        "*** END OF REPORT ***",
        "*****\n",
    ];
    all_give(below.map(|end| (format!("{ROWS}{end}"), SHOP)));
    all_give([
        ("Stock,Leeds,March,draft\nitem,units,price\nTea,3,1.8\nOats,12,2.5\n", SHOP),
        ("item,units,price\n,pieces,euros\nTea,3,1.8\nOats,12,2.5\n", SHOP),
        ("HDR,20240301,STOCK,v2\nTea,3,1.8\nOats,12,2.5\nTRL,2\n", UNNAMED_SHOP),
        ("#Version: 1.0\n#Fields: item units price\nTea 3 1.8\n#Date: today\nOats 12 2.5\n", SHOP),
        ("# made by numpy\n# item units price\nTea 3 1.8\nOats 12 2.5\n", SHOP),
        ("##format=1\n#item\tunits\tprice\nTea\t3\t1.8\nOats\t12\t2.5\n", SHOP),
        (
            "item,units,price\nTea,3,1.8\nTea Total,3,1.8\nOats,12,2.5\nOats Total,12,2.5\nGrand Total,15,4.3\n",
            SHOP,
        ),
        ("item,units,price\nTotal,15,4.3\nTea,3,1.8\nOats,12,2.5\n", SHOP),
    ]);
}

#[test]
fn rows_that_only_look_like_those_are_kept() {
    all_give([
        (
            "item,units\nTea,3\nOats,12\nTotal,7\n",
            "item='Tea' units=3; item='Oats' units=12; item='Total' units=7",
        ),
        ("id,item\n1,Tea\n2,Oats\n3,Total\n", "id=1 item='Tea'; id=2 item='Oats'; id=3 item='Total'"),
        (
            "#ff0000,red,1\n#00ff00,green,2\n",
            "column_1='#ff0000' column_2='red' column_3=1; column_1='#00ff00' column_2='green' column_3=2",
        ),
        ("color,n\n#ff0000,1\nblue,2\n", "color='#ff0000' n=1; color='blue' n=2"),
        ("#,item\n1,Tea\n", "column_1=1 item='Tea'"),
        (
            "item,size\nShirt,M\nShoe,42\nBoot,43\n",
            "item='Shirt' size='M'; item='Shoe' size='42'; item='Boot' size='43'",
        ),
        ("item,units\nTea,3\nGreen tea,\n", "item='Tea' units=3; item='Green tea'"),
        ("item,units\nTea,3\n\nOats,\n", "item='Tea' units=3; item='Oats'"),
    ]);
}

#[test]
fn the_first_row_is_a_header_only_on_evidence() {
    all_give([
        ("Tea,,\nOats,12,2.5\n", "column_1='Tea'; column_1='Oats' column_2=12 column_3=2.5"),
        ("Tea,NA\nOats,12\n", "column_1='Tea'; column_1='Oats' column_2=12"),
        ("Tea,2000\nOats,12\n", "column_1='Tea' column_2=2000; column_1='Oats' column_2=12"),
        ("Ada,Leeds\nBo,Oslo\n", "column_1='Ada' column_2='Leeds'; column_1='Bo' column_2='Oslo'"),
        ("Ada,a@x.org\nBo,b@x.org\n", "column_1='Ada' column_2='a@x.org'; column_1='Bo' column_2='b@x.org'"),
        ("Name,Town\nBo,Oslo\n", "Name='Bo' Town='Oslo'"),
        ("fruit,hue\nApple,Red\n", "fruit='Apple' hue='Red'"),
        (
            "Leeds,2022,2023\nOslo,2023,2024\n",
            "column_1='Leeds' column_2=2022 column_3=2023; column_1='Oslo' column_2=2023 column_3=2024",
        ),
        ("Depot,2020,2025\nOslo,1.5,2\n", "Depot='Oslo' _2020=1.5 _2025=2"),
        (
            "Depot,2024-01-01,2024-01-02\nOslo,1,2\nRome,3,4\n",
            "Depot='Oslo' _2024_01_01=1 _2024_01_02=2; Depot='Rome' _2024_01_01=3 _2024_01_02=4",
        ),
        ("country,2023,2022\nDE,1900,2000\n", "country='DE' _2023=1900 _2022=2000"),
        (",0,1\n0,5,6\n", "column_1=0 _0=5 _1=6"),
    ]);
    assert!(yaml("Ada,Leeds\nBo,Oslo\n").contains("header: false  # Not certain"));
}

#[test]
fn odd_headers_and_uneven_rows_lose_nothing() {
    all_give([
        (
            ",2023,,2024,\nitem,net,gross,net,gross\nTea,1,2,3,4\n",
            "item='Tea' _2023_net=1 _2023_gross=2 _2024_net=3 _2024_gross=4",
        ),
        ("item,price,price\n,net,gross\nTea,1,2\n", "item='Tea' price_net=1 price_gross=2"),
        ("\"item\",\"units\"\n\"r1\",\"Tea\",3\n", "row_name='r1' item='Tea' units=3"),
        (
            "item units\n1 Tea 3\n2 Oats 12\n",
            "row_name=1 item='Tea' units=3; row_name=2 item='Oats' units=12",
        ),
        ("name,,name\nTea,3,green\n", "name='Tea' column_2=3 name_2='green'"),
        (
            "item,units,note\nTea,3\nOats,12,out\nRice\n",
            "item='Tea' units=3; item='Oats' units=12 note='out'; item='Rice'",
        ),
        ("item,units\nTea,3,\nOats,12\n", "item='Tea' units=3; item='Oats' units=12"),
        (
            "1,a\n2,b,c\n3\n4,d,e\n",
            "column_1=1 column_2='a'; column_1=2 column_2='b' column_3='c'; column_1=3; column_1=4 column_2='d' column_3='e'",
        ),
        ("item\tunits\n\"Best tea\t3\nOats\t12\n", r"item='\'Best tea' units=3; item='Oats' units=12"),
        ("item\tunits\n\"Best\t3\nPipe 5\"\t12\n", r"item='\'Best' units=3; item='Pipe 5\'' units=12"),
    ]);
}

#[test]
fn a_databases_export_is_known_by_its_nulls() {
    all_give([
        (
            "1\ta\\tb\t{1,2}\t\\\\x4869\n2\t\\N\t{}\t\\N\n",
            r"column_1=1 column_2='a\tb' column_3=[1,2] column_4='SGk='; column_1=2 column_3=[]",
        ),
        ("1,\"N,\"x\"\n2,5,\"N\n", "column_1=1 column_3='x'; column_1=2 column_2=5"),
        ("1,\"a\\\"b\",\\N\n2,\"c\",5\n", r"column_1=1 column_2='a\'b'; column_1=2 column_2='c' column_3=5"),
        ("id,grade\n1,\"N\"\n2,\"N, or so\"\n", "id=1 grade='N'; id=2 grade='N, or so'"),
        ("\"name\",\"n\"\n\"NA\",1\n\"x\",NA\n", "name='NA' n=1; name='x'"),
        ("\"name\",\"n\"\nNA,1\n\"x\",2\n", "n=1; name='x' n=2"),
    ]);
}

#[test]
fn money_and_percentages_are_numbers_unless_they_are_mixed() {
    all_give([
        ("id,v\n1,\"$1,234\"\n2,($5.50)\n", "id=1 v='1234'; id=2 v='-5.5'"),
        ("id;v\n1;1.234,50 €\n2;3,00-\n", "id=1 v='1234.5'; id=2 v='-3'"),
        ("id,v\n1,12.5%\n2,3%\n", "id=1 v=0.125; id=2 v=0.03"),
        ("id,v\n1,$1.50\n2,€2.50\n", "id=1 v='$1.50'; id=2 v='€2.50'"),
        ("p,n\n1.5,\"1,500\"\ninf,12\n", "p=1.5 n=1500; p='Infinity' n=12"),
        ("p;n\n1\u{A0}234,5;1 500\n2;12\n", "p=1234.5 n=1500; p=2 n=12"),
        ("p,n,tel\n1.5,\"100,200\",555 123 456\n", "p=1.5 n='100,200' tel='555 123 456'"),
        ("id,v\n1,12%\n2,3\n", "id=1 v='12%'; id=2 v='3'"),
        ("id,v\n1,(1)\n2,(2)\n", "id=1 v='(1)'; id=2 v='(2)'"),
    ]);
}

#[test]
fn a_quote_far_down_is_not_covered_with_max_bad_rows() {
    let file = format!("id\tsize\n{}2\t\"5 wide\n3\tsix\"\n", "1\tsmall\n".repeat(9_000));
    assert_eq!((table(&file).csv.quote, loaded(&file).as_array().unwrap().len()), (None, 9_002));
}

#[test]
fn one_stray_quote_does_not_make_text_of_the_others() {
    let file = "id,name\n1,\"Pipe, long\"\n2,\"Best tea\n3,\"Oats\"\n";
    assert_eq!(brief(file), r#"id=1 name="Pipe, long"; id=3 name="Oats""#);
    assert_eq!(table(file).max_bad_rows, Tolerance::Rows(1));
}

#[test]
fn many_bad_rows_give_no_entry_and_a_few_are_allowed_for() {
    let refusal = brief("item,units\nTea, green,3\nOats,12\nRice,7\n");
    assert!(
        refusal.contains("1 of 3 rows cannot be read") && refusal.contains("--max-bad-rows 1"),
        "{refusal}"
    );
    assert_eq!(
        table(format!("item,units\n{}Tea, green,3\nRice,7\n", "Oats,12\n".repeat(30))).max_bad_rows,
        Tolerance::Rows(1)
    );
}

#[test]
fn a_rival_reading_and_a_second_table_are_named() {
    assert!(!yaml(b"\x03\xFE\xFD\x7F").contains('\x7F'));
    assert!(yaml("1;2|3\n4;5|6\n").contains("Not certain: \"|\" also splits the rows"));
    let two_tables = yaml(format!("{ROWS}Total,15,4.3\n\nStationery\n{ROWS}"));
    assert!(
        two_tables.contains("another table seems to start at \"Stationery\"")
            && two_tables.contains("footer: []"),
        "{two_tables}"
    );
}

#[test]
fn a_partition_column_and_dedupe_are_suggested_and_not_set() {
    let entry = yaml("born,day\n1980-01-01,2024-03-01\n");
    assert!(entry.contains("  # partition_field: day") && entry.contains("  # dedupe: content"), "{entry}");
    assert_eq!(config::table(&entry).layout.partitioning, None);
}
