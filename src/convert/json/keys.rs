//! What keys mean: which column matches each, and how it is flattened.

use std::collections::HashMap;

use foldhash::fast::RandomState;

use super::scan;
use crate::config::Format;
use crate::convert::names::words;
use crate::convert::plan::Plan;

/// Spellings that are remembered beyond two for each column, and how long they may be.
const SPARE_SPELLINGS: usize = 2_000;
const LONGEST_SPELLING: usize = 1_000;

/// What a key means within its object.
#[derive(Clone, Copy, Debug, Default)]
pub struct Meaning {
    pub slot: Option<u32>,
    /// When flattening: the scope of the keys under this one, if columns are named after it.
    pub inner: Option<u32>,
    /// Whether this is the key that `explode` names.
    pub explodes: bool,
}

/// One thread's memory of the keys that it has met.
pub struct Keys<'p> {
    plan: &'p Plan,
    /// One for each group of the plan, and then one for each flattened key.
    scopes: Vec<Scope<'p>>,
    flattened: HashMap<String, usize>,
    spellings: usize,
}

struct Scope<'p> {
    group: usize,
    /// The keys that lead here, each with a dot after it; `None` unless keys are flattened.
    path: Option<String>,
    /// The columns that are named after that path.
    columns: &'p [usize],
    known: HashMap<Box<[u8]>, Meaning, RandomState>,
}

impl<'p> Keys<'p> {
    pub fn new(plan: &'p Plan) -> Self {
        let mut keys = Self { plan, scopes: Vec::new(), flattened: HashMap::new(), spellings: 0 };
        for group in 0..plan.groups.len() {
            keys.add_scope(
                group,
                (group == Plan::TOP && plan.table.format == Format::Normalized).then(String::new),
            );
        }
        keys
    }

    pub fn columns_of(&self, scope: u32) -> &'p [usize] {
        self.scopes[scope as usize].columns
    }

    /// The scope of a group has the group's index, and flattened keys are in the table's own.
    pub fn group_of(&self, scope: usize) -> usize {
        self.scopes[scope].group
    }

    /// The meaning of a checked key, given with its quotes.
    pub fn meaning(&mut self, scope: usize, key: &[u8]) -> Meaning {
        if key.len() > LONGEST_SPELLING {
            return Meaning::default();
        } else if let Some(&known) = self.scopes[scope].known.get(key) {
            return known;
        }
        let is_full = self.spellings > 2 * self.plan.slots.len() + SPARE_SPELLINGS;
        let meaning = self.work_out(scope, &name(key), is_full);
        if !is_full {
            self.scopes[scope].known.insert(key.into(), meaning);
            self.spellings += 1;
        }
        meaning
    }

    fn work_out(&mut self, scope: usize, name: &str, is_full: bool) -> Meaning {
        let Scope { group, path, .. } = &self.scopes[scope];
        let names = &self.plan.groups[*group].names;
        let Some(parents) = path else {
            return Meaning { slot: names.key(name).map(|slot| slot as u32), ..Meaning::default() };
        };
        let path = format!("{parents}{name}");
        let (spelled, explode) = (words(&path), words(&self.plan.table.explode.join(".")));
        let leads_to_explode = explode.strip_prefix(&spelled).is_some_and(|rest| rest.starts_with('_'));
        // A key of punctuation alone would let the path grow without end.
        let has_inner =
            (leads_to_explode || self.plan.named_after.contains_key(&spelled)) && !words(name).is_empty();
        Meaning {
            slot: names.key(&path).map(|slot| slot as u32),
            explodes: !explode.is_empty() && spelled == explode,
            inner: has_inner.then(|| self.flattened_scope(if is_full { spelled } else { path }) as u32),
        }
    }

    fn flattened_scope(&mut self, path: String) -> usize {
        if let Some(&scope) = self.flattened.get(&path) {
            return scope;
        }
        self.add_scope(Plan::TOP, Some(format!("{path}.")));
        self.flattened.insert(path, self.scopes.len() - 1);
        self.scopes.len() - 1
    }

    fn add_scope(&mut self, group: usize, path: Option<String>) {
        let columns = path
            .as_ref()
            .and_then(|path| self.plan.named_after.get(&words(path)))
            .map_or(&[][..], Vec::as_slice);
        self.scopes.push(Scope { group, path, columns, known: HashMap::default() });
    }
}

/// The text of a checked key, given with its quotes.
pub fn name(key: &[u8]) -> String {
    let mut name = Vec::new();
    scan::unescape(&key[1..key.len() - 1], &mut name);
    String::from_utf8_lossy(&name).into_owned()
}
