//! The columns for `format: DF_NORMALIZED`, from the nested ones that a survey finds.

use super::naming;
use crate::config::{Column, Fill};
use crate::schema::Mode;

/// Replaces each RECORD with its members. Of the arrays, only the one at `explode` is unrolled, or else the first of objects.
pub fn flatten(columns: Vec<Column>, explode: &[String]) -> Vec<Column> {
    let mut flat = Vec::new();
    add(columns, &[], &mut explode.to_vec(), &mut flat);
    let keys: Vec<_> = flat.iter().map(|column| column.key_path.join(".")).collect();
    let names = naming::distinct(&keys.iter().map(String::as_str).collect::<Vec<_>>());
    for ((column, key), name) in flat.iter_mut().zip(keys).zip(names) {
        column.fill = if key == name { Fill::Name } else { Fill::Key(key) };
        column.field.name = name;
    }
    flat
}

fn add(columns: Vec<Column>, parents: &[String], explode: &mut Vec<String>, flat: &mut Vec<Column>) {
    for mut column in columns {
        let key = if let Fill::Key(key) = &column.fill { key } else { &column.field.name };
        let path = [parents, std::slice::from_ref(key)].concat();
        if column.field.mode == Mode::Repeated && explode.is_empty() && !column.members.is_empty() {
            explode.clone_from(&path);
        }
        if column.field.mode == Mode::Repeated && *explode == path {
            column.field.mode = Mode::Nullable;
        }
        if column.members.is_empty() || column.field.mode == Mode::Repeated {
            flat.push(Column { key_path: path, ..column });
        } else {
            add(column.members, &path, explode, flat);
        }
    }
}
