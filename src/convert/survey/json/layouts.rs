//! Whether one JSON value is a table, and in which shape.

use super::sketch::Node;
use crate::config::Shape;

/// The shape in which `node` holds rows, if it does beyond much doubt. An array's header is not looked for.
pub fn shape_of(node: &Node) -> Option<Shape> {
    let items = node.whole_items();
    let objects: Vec<_> = items.iter().filter(|item| item.first != b'n').collect();
    if node.is_array() {
        return match items.first() {
            None | Some(Node { first: b'{', .. }) => Some(Shape::Objects),
            Some(_) => (are_rows(items) && node.key != "coordinates").then_some(Shape::Arrays),
        };
    } else if !node.is_object() || objects.is_empty() {
        return None;
    } else if items.iter().all(Node::is_array) {
        let is_column = |column: &Node| {
            column.count == items[0].count && !column.items.iter().all(|value| !value.is_plain())
        };
        return (node.count > 1 && items[0].count > 1 && items.iter().all(is_column))
            .then_some(Shape::Columns);
    } else if !objects.iter().all(|item| item.is_object()) {
        return None;
    }
    let same_keys =
        items.iter().all(|item| keys(item).eq(keys(&items[0])) || item.is_cut) && items[0].count > 0;
    let shares_keys =
        objects.iter().filter(|item| keys(item).any(|key| objects[0].get(key).is_some())).count() * 2
            > objects.len();
    let is_numbered = || items[0].items.iter().all(|cell| cell.is_plain() && cell.key.parse::<u32>().is_ok());
    match (
        are_ids(items),
        are_ids(&items[0].items) && (node.count > 1 || is_numbered()) && !are_tables(items),
    ) {
        (false, true) if same_keys && (items[0].count > 1 || items[0].items[0].key == "0") => {
            Some(Shape::Columns)
        }
        (true, _) if shares_keys && (node.count > 1 || items[0].key.len() > 15) => Some(Shape::Keyed),
        _ if !same_keys || node.count < 2 => None,
        // A record's members may happen to be alike, as `billing` and `shipping` are, but not many of them.
        _ if items[0].count > 2
            && items.iter().all(has_one_type)
            && !items.iter().all(|item| type_of(&item.items[0]) == type_of(&items[0].items[0])) =>
        {
            Some(Shape::Columns)
        }
        _ => {
            // Keys that are written unlike the names within them are data.
            let are_proper = items.iter().all(|item| item.key.starts_with(char::is_uppercase))
                && keys(&items[0]).all(|key| key.starts_with(char::is_lowercase));
            (items[0].count > 1 && node.count > if are_proper { 2 } else { 5 }).then_some(Shape::Keyed)
        }
    }
}

/// Whether `node` is read as one record, although its members are alike enough to be rows.
pub fn could_be_keyed(node: &Node) -> bool {
    let items = node.whole_items();
    node.is_object()
        && node.count > 1
        && items.iter().all(|item| item.is_object() && keys(item).eq(keys(&items[0])))
}

/// Whether these are arrays whose elements are mostly plain.
pub fn are_rows(rows: &[Node]) -> bool {
    let cells = || rows.iter().flat_map(|row| &row.items);
    rows.iter().all(Node::is_array)
        && cells().next().is_some()
        && 2 * cells().filter(|cell| cell.is_plain()).count() >= cells().count()
}

/// Whether each of these holds objects under ids, as the top of a database's export does.
fn are_tables(members: &[Node]) -> bool {
    members.iter().all(|member| member.items.iter().all(Node::is_object))
}

fn keys(object: &Node) -> impl Iterator<Item = &str> {
    object.items.iter().map(|item| item.key.as_str())
}

fn type_of(node: &Node) -> u8 {
    match node.first {
        b'-' | b'0'..=b'9' => b'0',
        b'f' => b't',
        other => other,
    }
}

fn has_one_type(object: &Node) -> bool {
    object.items.iter().all(|item| item.is_plain() && type_of(item) == type_of(&object.items[0]))
}

/// Whether the members' keys are data, such as numbers, dates or generated ids, and not names such as `address2`.
fn are_ids(members: &[Node]) -> bool {
    let is_id = |member: &Node| {
        let stem = member.key.trim_end_matches(|c: char| c.is_ascii_digit());
        let (word, digits) =
            (stem.trim_end_matches(['_', '-', ' ']).to_lowercase(), member.key.len() - stem.len());
        let is_name =
            word.starts_with(char::is_alphabetic) && !word.contains(|c: char| c.is_ascii_digit() || c == '@');
        match digits {
            _ if !is_name => member.key.contains(|c: char| c.is_ascii_digit() || c == '@' || c == '-'),
            0 => false,
            1 | 2 => {
                !["q", "h"].contains(&word.as_str())
                    && (members.len() > 3
                        || word.len() == 1
                        || ["id", "user", "key", "row"].contains(&word.as_str()))
            }
            _ => true,
        }
    };
    !members.is_empty() && 4 * members.iter().filter(|member| is_id(member)).count() >= 3 * members.len()
}
