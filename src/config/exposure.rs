//! Finds a column that would hold in clear what another one masks.

use super::{Column, Fill, Table};

impl Table {
    /// Why the columns defeat a mask, if they do.
    pub fn exposure(&self) -> Option<String> {
        let (masked, clear) = self.has_masks().then(|| copied_in_clear(&self.columns))??;
        Some(format!("masks `{masked}`, but the column `{clear}` would hold the same value in clear"))
    }
}

/// A column with a mask, and one without whose `from` leads to the same value, around it or into it.
fn copied_in_clear(columns: &[Column]) -> Option<(&str, &str)> {
    fn sources<'a>(columns: &'a [Column], parents: &[String], found: &mut Vec<(Vec<String>, &'a Column)>) {
        for column in columns {
            let own = match &column.fill {
                Fill::Key(_) if !column.key_path.is_empty() => column.key_path.clone(),
                Fill::Key(key) => vec![key.clone()],
                Fill::Name => vec![column.field.name.clone()],
                _ => continue,
            };
            let mut path = parents.to_vec();
            // An index leads into every element of a REPEATED column.
            path.extend(own.iter().filter(|key| key.parse::<usize>().is_err()).map(|key| key.to_lowercase()));
            if column.mask.is_none() {
                sources(&column.members, &path, found);
            }
            found.push((path, column));
        }
    }
    let mut found = Vec::new();
    sources(columns, &[], &mut found);
    let (masked, clear): (Vec<_>, Vec<_>) = found.iter().partition(|(_, column)| column.mask.is_some());
    masked.iter().find_map(|(path, column)| {
        let has_own_member = |outer: &Column| outer.members.iter().any(|member| contains(member, column));
        let overlaps = |(other, outer): &&&(Vec<String>, &Column)| {
            (path.starts_with(other) || other.starts_with(path)) && !has_own_member(outer)
        };
        Some((&*column.field.name, &*clear.iter().find(overlaps)?.1.field.name))
    })
}

fn contains(outer: &Column, column: &Column) -> bool {
    std::ptr::eq(outer, column) || outer.members.iter().any(|member| contains(member, column))
}
