//! The top levels of a JSON text that may be cut off anywhere.

use std::ops::Range;

use crate::convert::bytes::byte;
use crate::convert::json::{Syntax, scan, skip};
use crate::convert::survey::tree::inside;

/// Rows lie at most four keys deep, and their cells two levels below that.
const DEEPEST: usize = 7;
/// The members or elements that are kept of each value, and of all together.
const MOST_ITEMS: usize = 1_000;
const MOST_NODES: usize = 300_000;

#[derive(Debug)]
pub struct Node {
    /// Its key; empty for an element.
    pub key: String,
    /// Its first byte, which tells its type.
    pub first: u8,
    /// Where it is in the text; up to the end if it is cut off.
    pub place: Range<usize>,
    pub items: Vec<Node>,
    /// How many members or elements it has, kept or not.
    pub count: usize,
    pub is_cut: bool,
}

impl Node {
    /// The values at the top of `text`, as far as they are sound.
    pub fn all(text: &[u8]) -> Vec<Self> {
        let (mut nodes, mut at, mut room) = (Vec::new(), 0, MOST_NODES);
        while nodes.len() < 100 {
            at += text[at..].iter().take_while(|byte| b" \t\r\n,\x1E".contains(byte)).count();
            let mut node = Self::new(String::new(), text, at);
            match node.read(text, 0, &mut room) {
                Ok(end) => at = end,
                Err(syntax) => {
                    nodes.extend((syntax.at >= text.len() && at < text.len()).then_some(node));
                    break;
                }
            }
            nodes.push(node);
        }
        nodes
    }

    fn new(key: String, text: &[u8], at: usize) -> Self {
        Self { key, first: byte(text, at), place: at..text.len(), items: Vec::new(), count: 0, is_cut: true }
    }

    fn read(&mut self, text: &[u8], depth: usize, room: &mut usize) -> Result<usize, Syntax> {
        let (start, is_object) = (self.place.start, self.is_object());
        let end = if self.is_plain() || depth == DEEPEST {
            skip(text, start)
        } else {
            scan::items(text, start, if is_object { b'}' } else { b']' }, |at| {
                let (end, escapes, value) =
                    if is_object { scan::key(text, at)? } else { (at, scan::Escapes::None, at) };
                self.count += 1;
                if self.items.len() == MOST_ITEMS || (*room == 0 && depth > 0) {
                    return skip(text, value);
                }
                *room = room.saturating_sub(1);
                let key = if is_object {
                    String::from_utf8_lossy(inside(&text[at..end], escapes, &mut Vec::new())).into_owned()
                } else {
                    String::new()
                };
                self.items.push_mut(Self::new(key, text, value)).read(text, depth + 1, room)
            })
        }?;
        (self.place.end, self.is_cut) = (end, false);
        Ok(end)
    }

    pub fn is_object(&self) -> bool {
        self.first == b'{'
    }

    pub fn is_array(&self) -> bool {
        self.first == b'['
    }

    pub fn is_plain(&self) -> bool {
        !self.is_object() && !self.is_array()
    }

    /// The items that are whole, or else the first.
    pub fn whole_items(&self) -> &[Self] {
        match &self.items[..] {
            [whole @ .., last] if last.is_cut && !whole.is_empty() => whole,
            all => all,
        }
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        self.items.iter().find(|item| item.key.eq_ignore_ascii_case(key))
    }

    /// A string without its quotes, and any other value as it is written. Null is empty.
    pub fn text(&self, text: &[u8]) -> String {
        match &text[self.place.clone()] {
            b"null" => String::new(),
            [b'"', inside @ .., b'"'] | inside => String::from_utf8_lossy(inside).into_owned(),
        }
    }
}
