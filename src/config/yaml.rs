//! Bytes to a YAML tree whose nodes know their places, with aliases and merge keys resolved.
//!
//! Scalars stay text, so `NO`, `007` and `1.10` mean what the key that holds them wants them to.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde_saphyr::granit_parser::{ErrorKind, Event, Marker, Parser, ScalarStyle, ScanError};

use super::error::{ConfigError, Location, SourceFile, quoted};

const MOST_BYTES: usize = 16 << 20;
/// How many values aliases may stand for, in all.
const MOST_ALIASED: usize = 1_000_000;
/// Long text counts as one value for this many bytes.
const BYTES_PER_VALUE: usize = 64;
const MOST_DEPTH: usize = 64;

#[derive(Clone, Debug)]
pub struct Node {
    pub at: Location,
    pub value: Value,
    /// The number of values in the node, were its aliases written out.
    size: usize,
    depth: usize,
}

#[derive(Clone, Debug)]
pub enum Value {
    Scalar { text: Rc<str>, plain: bool },
    List(Rc<[Node]>),
    Map(Rc<[(Node, Node)]>),
}

impl Node {
    pub fn scalar(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar { text, .. } => Some(text),
            _ => None,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(&self.value, Value::Scalar { text, plain: true } if matches!(&**text, "" | "~" | "null"))
    }

    /// The value of `key`, if this is a mapping that has it.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let Value::Map(entries) = &self.value else { return None };
        entries.iter().find(|(name, _)| name.scalar() == Some(key)).map(|(_, value)| value)
    }
}

/// The file's documents that are not empty; there is at least one.
pub fn parse(name: &str, bytes: &[u8]) -> Result<Vec<Node>, ConfigError> {
    let source = decode(name, bytes)?;
    let place =
        |mark: &Marker| Location { source: Arc::clone(&source), line: mark.line(), column: mark.col() + 1 };
    let mut tree = Builder::default();
    for event in Parser::new_from_str(&source.text) {
        let (event, span) = event.map_err(|error| syntax(&place(error.marker()), &error))?;
        tree.take(event, place(&span.start))?;
    }
    tree.documents.retain(|document| !document.is_null());
    if tree.documents.is_empty() {
        let start = Location { source, line: 1, column: 1 };
        return Err(
            start.error("the file is empty", "`bqloader infer FILE` prints an entry for a sample file")
        );
    }
    Ok(tree.documents)
}

fn decode(name: &str, bytes: &[u8]) -> Result<Arc<SourceFile>, ConfigError> {
    let source = |text: &str| {
        // Files joined with `cat` or `>>` have byte-order marks further in.
        let text = text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");
        Arc::new(SourceFile { name: name.to_owned(), text })
    };
    if bytes.len() > MOST_BYTES {
        let what = format!("the file is larger than {} MiB", MOST_BYTES >> 20);
        return Err(Location { source: source(""), line: 1, column: 1 }
            .error(what, "check that it is the right file"));
    }
    let unmarked: &Encoding = match bytes {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (text, encoding, malformed) = unmarked.decode(bytes);
    let source = source(&text);
    let Some(offset) = source.text.find(|c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER))
    else {
        return Ok(source);
    };
    let mut before = source.text[..offset].split('\n');
    let (line, column) = (before.clone().count(), before.next_back().unwrap_or_default().chars().count() + 1);
    let what = format!("this is not {} text", encoding.name());
    Err(Location { source, line, column }.error(what, "save the whole file as UTF-8"))
}

fn syntax(at: &Location, error: &ScanError) -> ConfigError {
    // The parser blames the value before a tab as often as the tab itself.
    for line in [at.line, at.line + 1] {
        let start = Location { line, column: 1, ..at.clone() };
        if start.line_text().chars().take_while(|c| c.is_whitespace()).any(|c| c != ' ') {
            return start.error("this line is indented with a tab or an unusual space", "indent with spaces");
        }
    }
    let fix = match error.kind() {
        _ if at.line_text().starts_with("```") => "remove the Markdown fence around the YAML",
        _ if at.line_text().contains('\u{a0}') => "replace this line's no-break spaces with plain ones",
        ErrorKind::UnknownAnchor | ErrorKind::MissingAnchorOrAliasName => {
            "define the anchor (`&name`) before its alias; put a glob that starts with `*` in quotes"
        }
        ErrorKind::UnexpectedCharacter { .. } => {
            "put a value that starts with a sign such as `%` or `@` in quotes"
        }
        ErrorKind::UnknownQuotedScalarEscape => "put text that has backslashes in single quotes",
        _ => "check the indentation, quotes and brackets here and just above; quote a value that holds `: `",
    };
    at.error(format!("this is not valid YAML: {}", error.info()), fix)
}

/// A list or mapping whose end has not come yet.
struct Open {
    at: Location,
    anchor: usize,
    children: Vec<Node>,
}

#[derive(Default)]
struct Builder {
    open: Vec<Open>,
    anchors: HashMap<usize, Node>,
    aliased: usize,
    documents: Vec<Node>,
}

impl Builder {
    fn take(&mut self, event: Event, at: Location) -> Result<(), ConfigError> {
        if let Some(tag) = event.tag().filter(|tag| !tag.is_yaml_core_schema()) {
            let what = format!("YAML reads {} as a tag", quoted(&tag.original()));
            return Err(at.error(what, "put a value that starts with `!` in quotes"));
        }
        match event {
            Event::Scalar { value, style, anchor_id, .. } => {
                let size = 1 + value.len() / BYTES_PER_VALUE;
                let plain = matches!(style, ScalarStyle::Plain { .. });
                self.add(
                    Node { at, value: Value::Scalar { text: value.into(), plain }, size, depth: 0 },
                    anchor_id,
                );
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                self.open.push(Open { at, anchor: anchor_id, children: Vec::new() });
            }
            Event::SequenceEnd { .. } => self.close(|items| Ok(Value::List(items.into())))?,
            Event::MappingEnd { .. } => self.close(|children| mapping(&children))?,
            Event::Alias { anchor_id, .. } => self.alias(anchor_id, &at)?,
            _ => {}
        }
        Ok(())
    }

    fn alias(&mut self, anchor: usize, at: &Location) -> Result<(), ConfigError> {
        let Some(node) = self.anchors.get(&anchor).cloned() else {
            return Err(at.error("this alias is inside its own anchor", "a value cannot contain itself"));
        };
        self.aliased += node.size;
        if self.aliased > MOST_ALIASED {
            let what = format!("aliases expand to more than {MOST_ALIASED} values");
            return Err(at.error(what, "use fewer aliases of aliases"));
        }
        self.add(node, 0);
        Ok(())
    }

    fn close(
        &mut self,
        make: impl FnOnce(Vec<Node>) -> Result<Value, ConfigError>,
    ) -> Result<(), ConfigError> {
        let Open { at, anchor, children } = self.open.pop().expect("the parser ends only what it began");
        let size = 1 + children.iter().map(|child| child.size).sum::<usize>();
        let depth = 1 + children.iter().map(|child| child.depth).max().unwrap_or(0);
        if depth > MOST_DEPTH {
            return Err(at.error(format!("values are nested more than {MOST_DEPTH} deep"), "nest them less"));
        }
        self.add(Node { at, value: make(children)?, size, depth }, anchor);
        Ok(())
    }

    /// The parser numbers anchors from 1.
    fn add(&mut self, node: Node, anchor: usize) {
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        self.open.last_mut().map_or(&mut self.documents, |parent| &mut parent.children).push(node);
    }
}

/// Pairs keys with values. A mapping's own keys win over merged ones, and earlier merges over later.
fn mapping(children: &[Node]) -> Result<Value, ConfigError> {
    let (mut entries, mut merged, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
    for [key, value] in children.as_chunks().0 {
        match (key.scalar(), &value.value) {
            (None, _) => {
                return Err(key
                    .at
                    .error("a key must be text", "put a value that starts with `{` or `[` in quotes"));
            }
            (Some("<<"), Value::List(sources)) => merged.extend(sources.iter()),
            (Some("<<"), _) => merged.push(value),
            (Some(name), _) if !seen.insert(Some(name)) => {
                let what = format!("the key {} stands twice", quoted(name));
                return Err(key.at.error(what, "remove one, or begin a new entry with `- `"));
            }
            _ => entries.push((key.clone(), value.clone())),
        }
    }
    for source in merged {
        let Value::Map(more) = &source.value else {
            return Err(source.at.error("`<<` merges only mappings", "give it the alias of a mapping"));
        };
        entries.extend(more.iter().filter(|(key, _)| seen.insert(key.scalar())).cloned());
    }
    Ok(Value::Map(entries.into()))
}
