//! Which tables an object's name belongs to.

use std::fmt;
use std::ops::Range;

use globset::{GlobBuilder, GlobMatcher};

use super::error::{nearest, quoted};

/// One glob of a table's `match`.
#[derive(Clone, Debug)]
pub struct Glob {
    excludes: bool,
    matcher: GlobMatcher,
}

impl Glob {
    pub fn new(written: &str) -> Result<Self, globset::Error> {
        let pattern = written.strip_prefix('!');
        let mut builder = GlobBuilder::new(pattern.unwrap_or(written));
        let glob = builder.literal_separator(true).backslash_escape(true).empty_alternates(true).build()?;
        // Unlike `compile_matcher`, a set reports a glob that is too large instead of panicking.
        globset::GlobSet::new([&glob])?;
        Ok(Self { excludes: pattern.is_some(), matcher: glob.compile_matcher() })
    }

    fn text(&self) -> &str {
        self.matcher.glob().glob()
    }

    /// Whether the glob would match in any letter case, at any depth, and with `*` crossing folders.
    fn nearly_matches(&self, name: &str) -> bool {
        let lax = GlobBuilder::new(&format!("**/{}", self.text())).case_insensitive(true).build();
        lax.and_then(|glob| globset::GlobSet::new([glob])).is_ok_and(|set| set.is_match(name))
    }
}

/// Globs that pick some of an archive's files, each by its path or by its name alone.
#[derive(Clone)]
pub struct Globs(pub(super) Vec<Glob>);

/// Shows the globs as written. A table's digest is made from this, so it must not show a matcher's state.
impl fmt::Debug for Globs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.iter().map(|glob| (glob.excludes, glob.text()))).finish()
    }
}

impl Globs {
    pub fn new(written: &[String]) -> Result<Self, globset::Error> {
        written.iter().map(|glob| Glob::new(glob)).collect::<Result<_, _>>().map(Self)
    }

    pub fn is_match(&self, path: &str) -> bool {
        let name = path.rsplit('/').next().unwrap_or(path);
        let fits = |glob: &Glob| glob.matcher.is_match(path) || glob.matcher.is_match(name);
        let (excluding, including): (Vec<_>, Vec<_>) = self.0.iter().partition(|glob| glob.excludes);
        (including.is_empty() || including.into_iter().any(fits)) && !excluding.into_iter().any(fits)
    }
}

/// How one table picks its files.
#[derive(Clone, Debug)]
pub struct Rule {
    table: String,
    folded: String,
    globs: Vec<Glob>,
}

impl Rule {
    pub fn new(table: &str, globs: Vec<Glob>) -> Self {
        Self { table: table.to_owned(), folded: fold(table), globs }
    }

    fn including(&self) -> impl Iterator<Item = &Glob> {
        self.globs.iter().filter(|glob| !glob.excludes)
    }

    fn goes_by_name(&self) -> bool {
        self.including().next().is_none()
    }

    fn excluding(&self, name: &str) -> Option<&Glob> {
        self.globs.iter().find(|glob| glob.excludes && glob.matcher.is_match(name))
    }

    /// Where the table's name stands in `folded` without running on.
    fn occurrences(&self, folded: &str) -> Vec<Range<usize>> {
        if !folded.contains(&self.folded) {
            return Vec::new();
        }
        let starts = folded.char_indices().map(|(start, _)| start);
        let found = starts.filter(|&start| folded[start..].starts_with(&self.folded));
        let stands_alone = |span: &Range<usize>| !runs_on(folded, span.start) && !runs_on(folded, span.end);
        found.map(|start| start..start + self.folded.len()).filter(stands_alone).collect()
    }
}

fn fold(name: &str) -> String {
    name.chars().flat_map(char::to_lowercase).map(|c| if c == '-' { '_' } else { c }).collect()
}

/// Whether `text` has letters on both sides of `offset`, or digits on both sides.
fn runs_on(text: &str, offset: usize) -> bool {
    let (before, after) = text.split_at(offset);
    let sides = before.chars().next_back().zip(after.chars().next());
    sides.is_some_and(|(a, b)| (a.is_alphabetic() && b.is_alphabetic()) || (a.is_numeric() && b.is_numeric()))
}

#[derive(Clone, Debug)]
pub struct Router {
    rules: Vec<Rule>,
}

impl Router {
    pub fn new(rules: Vec<Rule>) -> Self {
        Self { rules }
    }

    pub fn route(&self, name: &str) -> Vec<usize> {
        let mut matched = self.candidates(name);
        matched.retain(|&index| self.rules[index].excluding(name).is_none());
        matched
    }

    /// Whether [`Self::route`] has `index`. A table with globs needs no look at the others.
    pub fn matches(&self, name: &str, index: usize) -> bool {
        match &self.rules[index] {
            rule if rule.goes_by_name() => self.route(name).contains(&index),
            rule => {
                rule.including().any(|glob| glob.matcher.is_match(name)) && rule.excluding(name).is_none()
            }
        }
    }

    /// The tables that match `name` unless they exclude it.
    fn candidates(&self, name: &str) -> Vec<usize> {
        let folded = fold(name);
        let found: Vec<_> = self.rules.iter().map(|rule| rule.occurrences(&folded)).collect();
        let inside_longer = |span: &Range<usize>| {
            found
                .iter()
                .flatten()
                .any(|other| other != span && other.start <= span.start && span.end <= other.end)
        };
        let matches = |&index: &usize| match &self.rules[index] {
            rule if rule.goes_by_name() => !found[index].iter().all(inside_longer),
            rule => rule.including().any(|glob| glob.matcher.is_match(name)),
        };
        (0..self.rules.len()).filter(matches).collect()
    }

    pub fn explain_miss(&self, name: &str) -> String {
        const SHOWN: usize = 3;
        let (folded, candidates) = (fold(name), self.candidates(name));
        let near = self.rules.iter().enumerate().filter_map(|(index, rule)| {
            let table = quoted(&rule.table);
            if let Some(glob) = rule.excluding(name).filter(|_| candidates.contains(&index)) {
                Some(format!("{table} excludes {}", quoted(glob.text())))
            } else if let Some(glob) = rule.including().find(|glob| glob.nearly_matches(name)) {
                let rule = "letter case counts, and only `**/` crosses folders";
                Some(format!("{table} matches {}, where {rule}", quoted(glob.text())))
            } else if !folded.contains(&rule.folded) {
                None
            } else if let Some(glob) = rule.including().next() {
                Some(format!("{table} matches only what its `match` names, such as {}", quoted(glob.text())))
            } else if rule.occurrences(&folded).is_empty() {
                Some(format!("{table} occurs in the name, but runs on into more letters or digits"))
            } else {
                Some(format!("{table} occurs only inside a longer table's name"))
            }
        });
        let near: Vec<_> = near.take(SHOWN).collect();
        if !near.is_empty() {
            return near.join("; ");
        }
        let tables: Vec<_> =
            self.rules.iter().filter(|rule| rule.goes_by_name()).map(|rule| &rule.table).collect();
        let similar = folded.rsplit('/').find_map(|part| nearest(part.split('.').next()?, &tables));
        let hint = similar.map(|table| format!(" (the nearest is {})", quoted(table))).unwrap_or_default();
        format!(
            "the name contains no table's name{hint} and fits no `match`; rename the file, or add `match` to its table"
        )
    }
}
