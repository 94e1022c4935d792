//! Makes archives, workbooks, and Avro and Parquet files.

use std::io::{Cursor, Write};
use std::sync::Arc;

use apache_avro::types::Value;
use parquet::column::writer::ColumnWriter;
use parquet::data_type::Int96;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;
use zip::write::SimpleFileOptions;

pub fn zipped(files: &[(&str, impl AsRef<[u8]>)]) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (path, content) in files {
        writer.start_file(*path, SimpleFileOptions::default().compression_level(Some(1))).unwrap();
        writer.write_all(content.as_ref()).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

pub fn tarred(files: &[(&str, impl AsRef<[u8]>)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (path, content) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.as_ref().len() as u64);
        builder.append_data(&mut header, path, content.as_ref()).unwrap();
    }
    builder.into_inner().unwrap()
}

/// An `.xlsx` file. Each sheet is lines of cells with `|` between them. A cell is a number, a serial
/// number after `@` that is formatted as a date, a formula after `=`, or text, which `'` may start.
pub fn xlsx(sheets: &[(&str, &str)], counts_from_1904: bool) -> Vec<u8> {
    const OFFICE: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let cell = |place: String, text: &str| match text.split_at_checked(1) {
        None => String::new(),
        Some(("@", serial)) => format!(r#"<c r="{place}" s="1"><v>{serial}</v></c>"#),
        Some(("=", formula)) => format!(r#"<c r="{place}"><f>{formula}</f></c>"#),
        _ if text.parse::<f64>().is_ok() => format!(r#"<c r="{place}"><v>{text}</v></c>"#),
        _ => format!(r#"<c r="{place}" t="inlineStr"><is><t>{}</t></is></c>"#, text.trim_start_matches('\'')),
    };
    let row = |(line, number): (&str, u32)| {
        let cells: String = line
            .split('|')
            .zip('A'..)
            .map(|(text, column)| cell(format!("{column}{number}"), text))
            .collect();
        format!(r#"<row r="{number}">{cells}</row>"#)
    };
    let link = |id: usize, kind: &str, target: &str| {
        format!(r#"<Relationship Id="r{id}" Type="{OFFICE}/{kind}" Target="{target}"/>"#)
    };
    let (mut names, mut links, mut files) = (String::new(), String::new(), Vec::new());
    for ((name, lines), id) in sheets.iter().zip(1..) {
        names += &format!(r#"<sheet name="{name}" sheetId="{id}" r:id="r{id}"/>"#);
        links += &link(id, "worksheet", &format!("worksheets/sheet{id}.xml"));
        let rows: String = lines.lines().zip(1..).map(row).collect();
        files.push((
            format!("xl/worksheets/sheet{id}.xml"),
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        ));
    }
    let calendar = u8::from(counts_from_1904);
    files.extend([
        ("_rels/.rels", format!("<Relationships>{}</Relationships>", link(1, "officeDocument", "xl/workbook.xml"))),
        ("xl/_rels/workbook.xml.rels", format!("<Relationships>{links}</Relationships>")),
        ("xl/workbook.xml", format!(r#"<workbook xmlns:r="{OFFICE}"><workbookPr date1904="{calendar}"/><sheets>{names}</sheets></workbook>"#)),
        ("xl/styles.xml", r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>"#.into()),
    ].map(|(path, content)| (path.to_owned(), content)));
    zipped(&files.iter().map(|(path, content)| (path.as_str(), content)).collect::<Vec<_>>())
}

/// An `.ods` file with one sheet, given the XML of its rows.
pub fn ods(rows: &str) -> Vec<u8> {
    let content = format!(
        r#"<office:document-content><table:table table:name="Data">{rows}</table:table></office:document-content>"#
    );
    let kind = "application/vnd.oasis.opendocument.spreadsheet";
    zipped(&[
        ("mimetype", kind),
        ("META-INF/manifest.xml", "<manifest:manifest/>"),
        ("content.xml", &content),
    ])
}

/// An Avro file with a block for each record. `fields` is the JSON of the record's fields.
pub fn avro(fields: &str, records: Vec<Vec<(&str, Value)>>) -> Vec<u8> {
    let schema =
        apache_avro::Schema::parse_str(&format!(r#"{{"type":"record","name":"r","fields":[{fields}]}}"#))
            .unwrap();
    let mut writer =
        apache_avro::Writer::with_codec(&schema, Vec::new(), apache_avro::Codec::Snappy).unwrap();
    for record in records {
        writer
            .append_value(Value::Record(
                record.into_iter().map(|(name, value)| (name.into(), value)).collect(),
            ))
            .unwrap();
        writer.flush().unwrap();
    }
    writer.into_inner().unwrap()
}

pub enum Stored<'a> {
    Ints(&'a [i32]),
    Longs(&'a [i64]),
    /// Each is a Julian day and its nanoseconds.
    Int96s(&'a [(u32, u64)]),
    Bytes(&'a [&'a [u8]]),
}

/// A Parquet file whose columns have these values, definition levels and repetition levels in each of its row groups.
pub fn parquet(fields: &str, columns: &[(Stored<'_>, &[i16], &[i16])], row_groups: usize) -> Vec<u8> {
    let schema = Arc::new(parse_message_type(&format!("message m {{ {fields} }}")).unwrap());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, Arc::default()).unwrap();
    for _ in 0..row_groups {
        let mut group = writer.next_row_group().unwrap();
        for (values, defined, repeated) in columns {
            let [defined, repeated] =
                [defined, repeated].map(|levels| Some(*levels).filter(|levels| !levels.is_empty()));
            let mut column = group.next_column().unwrap().unwrap();
            match (column.untyped(), values) {
                (ColumnWriter::Int32ColumnWriter(to), Stored::Ints(values)) => {
                    to.write_batch(values, defined, repeated)
                }
                (ColumnWriter::Int64ColumnWriter(to), Stored::Longs(values)) => {
                    to.write_batch(values, defined, repeated)
                }
                (ColumnWriter::Int96ColumnWriter(to), Stored::Int96s(values)) => {
                    let int96 = |&(day, nanos): &(u32, u64)| {
                        Int96::from(vec![nanos as u32, (nanos >> 32) as u32, day])
                    };
                    to.write_batch(&values.iter().map(int96).collect::<Vec<_>>(), defined, repeated)
                }
                (ColumnWriter::ByteArrayColumnWriter(to), Stored::Bytes(values)) => to.write_batch(
                    &values.iter().map(|&bytes| bytes.into()).collect::<Vec<_>>(),
                    defined,
                    repeated,
                ),
                _ => panic!("the values are not of the column's type"),
            }
            .unwrap();
            column.close().unwrap();
        }
        group.close().unwrap();
    }
    writer.into_inner().unwrap()
}
