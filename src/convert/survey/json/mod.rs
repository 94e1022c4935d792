//! Where a JSON file's rows are and in which shape, as its first megabytes show.

mod layouts;
mod sketch;

use serde_json::json;

use self::layouts::{are_rows, could_be_keyed, shape_of};
use self::sketch::Node;
use super::{Survey, csv, word_for};
use crate::config::{Envelope, Shape, keys};
use crate::convert::bytes::byte;
use crate::convert::json::{envelope, scan, skip, wrapper};
use crate::convert::names::words;

/// How many keys deep the records are looked for.
const DEEPEST: usize = 4;
/// How many lines of comments or the like may stand above JSON.
const PREAMBLE_LINES: usize = 2;

/// What APIs call the array of records.
#[rustfmt::skip]
const LISTS: [&str; 17] = [
    "content", "data", "docs", "documents", "edges", "elements", "entries", "features",
    "hits", "items", "list", "records", "result", "results", "rows", "value", "values",
];
/// Parts of the keys that stand beside it.
#[rustfmt::skip]
const ENVELOPE: [&str; 20] = [
    "count", "cursor", "error", "limit", "link", "meta", "more", "next", "odata", "offset",
    "pag", "prev", "request", "status", "success", "token", "took", "total", "trace", "version",
];
/// Parts of the keys under which the names of columns stand.
const NAME_LISTS: [&str; 7] = ["col", "field", "head", "name", "key", "meta", "schema"];

/// Whether a text is JSON and not CSV, by its start.
pub fn is_json(text: &[u8]) -> bool {
    let start = scan::space(text, 0);
    let mut lines = text[start..].split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let first_line = lines.next().unwrap_or_default();
    let is_alone = |end| matches!(byte(first_line, scan::space(first_line, end)), 0 | b'{' | b'[');
    match (byte(text, start), byte(text, scan::space(text, start + 1))) {
        // A first cell may hold JSON or a PostgreSQL array, and a header may be `[id],[name]`.
        (b'{', b'"' | b'}') => skip(first_line, 0).map_or(true, |end| {
            is_alone(end)
                || first_line[end..].trim_ascii().starts_with(b",{")
                || first_line[end..].trim_ascii() == b","
        }),
        (b'{', _) => first_line.contains(&b':') || !first_line.contains(&b'}'),
        // This starts each record of a JSON text sequence.
        (0x1E, _) | (b'[', b'{' | b'[' | b']' | b'"') => true,
        (b'[', _) => skip(text, start).map_or_else(
            |syntax| syntax.at >= text.len(),
            |end| end - start > first_line.len() || is_alone(end - start) || first_line.ends_with(b"],"),
        ),
        (b'"', b'{') if wrapper::in_string(first_line, 0).is_some_and(|(_, end)| is_alone(end)) => true,
        // A few lines of something else above JSON do not make it CSV.
        _ => lines.take(PREAMBLE_LINES).any(|line| {
            let is_sound =
                skip(line, 0).map_or_else(|syntax| syntax.at >= line.len(), |end| end == line.len());
            matches!(line, b"{" | b"[")
                || (is_sound && (line.starts_with(b"{\"") || line.starts_with(b"[{\"")))
        }),
    }
}

/// A value that holds rows, and the keys that lead to it.
struct Candidate<'a> {
    path: Vec<String>,
    node: &'a Node,
    shape: Shape,
}

impl Survey {
    /// Settles `records_at`, `shape`, `names_at` and `envelope`, as far as they are not given.
    pub(super) fn find_rows(&mut self, text: &[u8]) {
        let documents = Node::all(text);
        let Some(first) = documents.first() else { return };
        let (has_path, has_shape) =
            (self.is_given("records_at") || self.assumed.contains(&"records_at"), self.is_given("shape"));
        let mut rows = &documents[..];
        let mut shape = Shape::Objects;
        if first.is_array() {
            let are_lines = documents.len() > 1 && are_rows(&documents);
            rows = if are_lines { rows } else { first.whole_items() };
            shape = if are_rows(rows) && !has_path { Shape::Arrays } else { shape };
        } else if let Some(found) = self.choose(first, documents.len() > 1, has_path) {
            (rows, shape) = (found.node.whole_items(), found.shape);
            if !found.path.is_empty() {
                self.decide(
                    "records_at",
                    json!(found.path),
                    "What stands outside it is not loaded. To load it all, infer with --records-at .",
                );
            }
            if shape == Shape::Arrays
                && !self.is_given("names_at")
                && let Some(path) = names_beside(first, found.node, &mut Vec::new())
            {
                self.decide("names_at", json!(path), "This array names the columns.");
                self.table.names_at = path;
            }
            self.table.records_at = found.path;
        } else if documents.len() == 1 && could_be_keyed(first) && !has_shape {
            self.comments.push(
                "The file is read as one record. If each of its members is a row, infer with --shape keyed."
                    .into(),
            );
        }
        if shape == Shape::Arrays && self.table.names_at.is_empty() {
            let is_text = rows.first().is_some_and(|row| row.items.iter().all(|cell| cell.first == b'"'));
            let cells =
                rows.iter().take(100).map(|row| row.items.iter().map(|cell| cell.text(text)).collect());
            shape = if is_text && csv::starts_with_header(cells.collect()) {
                Shape::ArraysWithHeader
            } else {
                shape
            };
        }
        if !has_shape && shape != Shape::Objects {
            self.table.shape = shape;
            self.decide("shape", json!(word_for(keys::SHAPES, &shape)), match shape {
                Shape::Arrays if !self.table.names_at.is_empty() => "Each row is an array.",
                Shape::Arrays => "The values go to the columns in order. If the first array has names, set arrays_with_header.",
                Shape::ArraysWithHeader => "The first array names the columns. If it is data, infer with --shape arrays.",
                Shape::Keyed => "Each member is a row, and `_key` gets its key. If the object is one record, infer with --shape objects.",
                _ => "Each member is a column. If the object is one record, infer with --shape objects.",
            });
        }
        if self.table.shape == Shape::Objects && !self.is_given("envelope") {
            self.find_envelope(text, rows);
        }
    }

    /// The value in `document` that holds the rows, unless the document is itself one record.
    fn choose<'a>(&self, document: &'a Node, has_more: bool, has_path: bool) -> Option<Candidate<'a>> {
        let given_shape = Some(self.table.shape).filter(|_| self.is_given("shape"));
        if has_path {
            let path = self.table.records_at.clone();
            let node = path.iter().try_fold(document, |node, key| node.get(key))?;
            // At the top, the user may mean to overrule the very shape that would be found.
            let shape = given_shape.or(shape_of(node).filter(|_| !path.is_empty()))?;
            return (!path.is_empty() || shape != Shape::Objects).then_some(Candidate { path, node, shape });
        }
        let mut all = Vec::new();
        gather(document, &mut Vec::new(), &mut all);
        let is_array = |shape| matches!(shape, Shape::Arrays | Shape::ArraysWithHeader);
        all.retain(|found| {
            given_shape.is_none_or(|given| given == found.shape || (is_array(given) && is_array(found.shape)))
        });
        // Lines that each have arrays are records, and not tables of their own.
        all.retain(|found| !has_more || found.shape != Shape::Columns || given_shape.is_some());
        // Of equals the last is taken, and the first should be.
        let has_names = |found: &Candidate| {
            found.shape == Shape::Arrays && names_beside(document, found.node, &mut Vec::new()).is_some()
        };
        let best = all
            .into_iter()
            .rev()
            .max_by_key(|found| (has_names(found), !describes_rows(&found.path), found.node.place.len()))?;
        let is_certain = best.path.is_empty()
            || has_names(&best)
            || given_shape.is_some_and(|shape| shape != Shape::Objects);
        (is_certain || is_wrapped(document, &best, has_more)).then_some(best)
    }

    fn find_envelope(&mut self, text: &[u8], rows: &[Node]) {
        let all_are = |kind| {
            let holds_row = |row: &Node| {
                envelope::unwrap(Some(kind), text, row.place.start).is_ok_and(|row| row != b"{}")
            };
            rows.iter().any(|row| !row.is_cut)
                && rows.iter().filter(|row| !row.is_cut).take(20).all(holds_row)
        };
        let is_event = |row: &Node| {
            ["op", "before", "after"].iter().all(|key| row.get("payload").unwrap_or(row).get(key).is_some())
        };
        for (kind, why) in [
            (Envelope::GeoJson, "Each feature's properties, geometry and id are its columns."),
            (Envelope::DynamoDb, "Each value is read without the type that is around it."),
        ] {
            if all_are(kind) {
                self.table.envelope = Some(kind);
                return self.decide("envelope", json!(word_for(keys::ENVELOPES, &kind)), why);
            }
        }
        if rows.first().is_some_and(is_event) {
            let comment = "Each change event becomes a row. For a copy of their table, infer with --envelope debezium --primary-key COLUMN.";
            self.comments.push(comment.into());
        }
    }
}

/// Adds the values that hold rows and that only objects surround.
fn gather<'a>(node: &'a Node, path: &mut Vec<String>, all: &mut Vec<Candidate<'a>>) {
    if let Some(shape) = shape_of(node) {
        all.push(Candidate { path: path.clone(), node, shape });
    }
    for member in node.items.iter().filter(|_| node.is_object()) {
        path.push(member.key.clone());
        if path.len() <= DEEPEST {
            gather(member, path, all);
        }
        path.pop();
    }
}

/// Whether `path` leads to what a file says about its columns.
fn describes_rows(path: &[String]) -> bool {
    path.iter().any(|key| ["schema", "meta", "metadata", "columns"].contains(&key.to_lowercase().as_str()))
}

/// The path of an array within `node` that has a name for each cell of `rows`.
fn names_beside(node: &Node, rows: &Node, path: &mut Vec<String>) -> Option<Vec<String>> {
    let width = rows.items.iter().map(|row| row.count).max()?;
    let is_name =
        |item: &Node| item.first == b'"' || ["name", "id", "label"].iter().any(|key| item.get(key).is_some());
    let key = node.key.to_lowercase();
    if node.is_array()
        && node.count == width
        && node.items.iter().all(is_name)
        && NAME_LISTS.iter().any(|part| key.contains(part))
    {
        return Some(path.clone());
    }
    node.items.iter().filter(|_| node.is_object()).find_map(|member| {
        path.push(member.key.clone());
        let found = names_beside(member, rows, path);
        path.pop();
        found
    })
}

/// Tells an envelope around the rows from a record that has an array.
fn is_wrapped(document: &Node, found: &Candidate<'_>, has_more: bool) -> bool {
    let (mut own, mut node) = (Vec::new(), document);
    for key in &found.path {
        own.extend(
            node.items.iter().map(|member| &member.key).filter(|other| *other != key && !is_envelope(other)),
        );
        node = node.get(key).unwrap_or(node);
    }
    let is_list = found.path.last().is_some_and(|key| LISTS.contains(&key.to_lowercase().as_str()));
    let has_id = own.iter().any(|key| key.ends_with("Id") || words(key).rsplit('_').next() == Some("id"));
    // Arrays of plain values are shorter than the same rows as objects.
    let share = if found.shape == Shape::Objects { 0.75 } else { 0.5 };
    let is_most = found.node.count > 1 && found.node.place.len() as f64 > share * document.place.len() as f64;
    match found.node.count {
        _ if document.is_cut => true,
        1 if found.shape != Shape::Objects && !is_list => false,
        count if has_more || count == 0 => is_list && own.is_empty(),
        _ => !has_id && (is_list || own.is_empty() || is_most),
    }
}

fn is_envelope(key: &str) -> bool {
    words(key).split('_').any(|word| ENVELOPE.iter().any(|part| word.starts_with(part) && word != "country"))
}
