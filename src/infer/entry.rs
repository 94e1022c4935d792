//! An inferred table as YAML.

use std::fmt::{self, Write};

use serde_json::Value;

use crate::config::{Column, Fill, Parse, keys};
use crate::convert::survey::Findings;
use crate::schema::{FieldType, Mode};

/// A key, such as `csv.delimiter`, with its value and a comment.
pub struct Setting {
    pub key: String,
    pub value: Value,
    pub comment: String,
}

pub struct Entry {
    pub name: String,
    pub settings: Vec<Setting>,
    pub findings: Option<Findings>,
}

impl Entry {
    pub fn set(&mut self, key: &str, value: impl Into<Value>, comment: &str) {
        self.settings.push(Setting { key: key.into(), value: value.into(), comment: comment.into() });
    }

    /// Writes the keys in the order of the reference, and those of `csv` under it.
    fn write_settings(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let find = |key: &str| self.settings.iter().find(|setting| setting.key == key);
        for key in keys::TABLE.keys {
            let nested: Vec<_> = keys::CSV
                .keys
                .iter()
                .filter_map(|inner| Some((inner.name, find(&format!("{}.{}", key.name, inner.name))?)))
                .collect();
            if let Some(setting) = find(key.name) {
                writeln!(f, "  {}: {setting}", key.name)?;
            } else if !nested.is_empty() {
                writeln!(f, "  {}:", key.name)?;
                nested.iter().try_for_each(|(name, setting)| writeln!(f, "    {name}: {setting}"))?;
            }
        }
        Ok(())
    }

    /// Keys that many feeds want, and that no sample can settle.
    fn write_suggestions(&self, f: &mut fmt::Formatter<'_>, columns: &[Column]) -> fmt::Result {
        if let Some(column) = partition_column(columns) {
            writeln!(
                f,
                "  # partition_field: {}  # Queries that filter on it then cost less.",
                Text(&column.field.name)
            )?;
        }
        writeln!(f, "  # dedupe: content  # A file that is uploaded again unchanged then adds no rows.")
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMED: usize = 8;
        // The file that this is appended to may lack its last line end.
        writeln!(f, "\n- name: {}", Text(&self.name))?;
        self.write_settings(f)?;
        let Some(Findings { comments, columns, doubts, is_csv, .. }) = &self.findings else { return Ok(()) };
        comments.iter().try_for_each(|comment| writeln!(f, "  # {comment}"))?;
        for (doubt, columns) in doubts {
            let more = if columns.len() > NAMED {
                format!(" and {} more", columns.len() - NAMED)
            } else {
                String::new()
            };
            writeln!(f, "  # {}{more}: {doubt}", columns[..columns.len().min(NAMED)].join(", "))?;
        }
        self.write_suggestions(f, columns)?;
        writeln!(f, "  schema:")?;
        write_columns(f, columns, 4, *is_csv)
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let texts =
            |items: &[Value]| items.iter().filter_map(Value::as_str).map(str::to_owned).collect::<Vec<_>>();
        match &self.value {
            Value::Array(keys)
                if self.key.ends_with("_at")
                    && !keys.is_empty()
                    && texts(keys).iter().all(|key| is_word(key)) =>
            {
                f.write_str(&texts(keys).join("."))?;
            }
            Value::Array(items) => f.write_str(&list(&texts(items)))?,
            Value::String(text) => write!(f, "{}", Text(text))?,
            other => write!(f, "{other}")?,
        }
        if self.comment.is_empty() { Ok(()) } else { write!(f, "  # {}", self.comment) }
    }
}

/// The first date or timestamp, unless its name says that it lies far from when the row was made.
fn partition_column(columns: &[Column]) -> Option<&Column> {
    const UNSUITED: [&str; 7] = ["birth", "dob", "born", "expir", "due", "updated", "modified"];
    columns.iter().find(|Column { field, .. }| {
        let is_time = matches!(field.kind, FieldType::Date | FieldType::DateTime | FieldType::Timestamp);
        is_time
            && field.mode != Mode::Repeated
            && !UNSUITED.iter().any(|word| field.name.to_lowercase().contains(word))
    })
}

fn write_columns(f: &mut fmt::Formatter<'_>, all: &[Column], indent: usize, is_csv: bool) -> fmt::Result {
    let margin = " ".repeat(indent);
    for Column { field, members, fill, key_path, parse, null_values, currency, .. } in all {
        let mut keys = vec![format!("name: {}", Text(&field.name)), format!("type: {}", field.kind)];
        keys.extend((field.mode != Mode::Nullable).then(|| format!("mode: {}", field.mode.name())));
        keys.extend(match fill {
            // In a list, a key with a dot is not taken for a path.
            Fill::Key(key) if key.contains('.') && key_path.is_empty() && !is_csv => {
                Some(format!("from: [{}]", Text(key)))
            }
            Fill::Key(key) => Some(format!("from: {}", Text(key))),
            _ => None,
        });
        keys.extend(match parse {
            Some(Parse::Pattern(pattern)) => Some(format!("parse: {}", Text(pattern))),
            Some(Parse::Percent) => Some("parse: percent".into()),
            _ => None,
        });
        keys.extend(currency.as_ref().map(|currency| format!("currency: {}", Text(currency))));
        keys.extend(null_values.as_ref().map(|markers| format!("null_values: {}", list(markers))));
        if members.is_empty() {
            writeln!(f, "{margin}- {{{}}}", keys.join(", "))?;
        } else {
            writeln!(f, "{margin}- {}\n{margin}  fields:", keys.join(&format!("\n{margin}  ")))?;
            write_columns(f, members, indent + 4, is_csv)?;
        }
    }
    Ok(())
}

fn list(texts: &[String]) -> String {
    format!("[{}]", texts.iter().map(|text| Text(text).to_string()).collect::<Vec<_>>().join(", "))
}

/// Whether every version of YAML reads `text` as a string without quotes.
fn is_word(text: &str) -> bool {
    const SPECIAL: [&str; 7] = ["null", "true", "false", "yes", "no", "on", "off"];
    let is_number = text.trim_start_matches('_').starts_with(char::is_numeric);
    !text.is_empty()
        && !is_number
        && text.chars().all(|c| c.is_alphanumeric() || c == '_')
        && !SPECIAL.iter().any(|special| special.eq_ignore_ascii_case(text))
}

/// Any text as a YAML scalar on one line.
struct Text<'a>(&'a str);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if is_word(self.0) {
            return f.write_str(self.0);
        }
        f.write_char('"')?;
        for c in self.0.chars() {
            match c {
                '"' | '\\' | '\t' | '\n' => write!(f, "{}", c.escape_default())?,
                _ if c.is_control()
                    || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}') =>
                {
                    write!(f, "\\u{:04x}", u32::from(c))?;
                }
                _ => f.write_char(c)?,
            }
        }
        f.write_char('"')
    }
}
