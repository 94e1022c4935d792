mod columns;
mod evolve;
mod files;
mod keys;
mod routing;
mod selecting;

use std::io;

use super::{Config, ConfigErrors, Table};

/// Parses `yaml` in a folder that holds `files`.
fn parse_with(yaml: impl AsRef<[u8]>, files: &[(&str, &str)]) -> Result<Config, ConfigErrors> {
    Config::parse("schemas.yaml", yaml.as_ref(), "staging", &mut |path| {
        let found = files.iter().find(|(name, _)| *name == path);
        found.map(|(_, content)| content.as_bytes().into()).ok_or(io::ErrorKind::NotFound.into())
    })
}

fn parse(yaml: impl AsRef<[u8]>) -> Config {
    parse_with(yaml, &[]).unwrap_or_else(|error| panic!("{error}"))
}

fn refusal(yaml: impl AsRef<[u8]>) -> String {
    parse_with(yaml, &[]).expect_err("the file should be refused").to_string()
}

#[track_caller]
fn assert_says(message: &str, parts: &[&str]) {
    for part in parts {
        assert!(message.contains(part), "expected {part:?} in:\n{message}");
    }
}

fn column_names(table: &Table) -> Vec<&str> {
    table.columns.iter().map(|column| column.field.name.as_str()).collect()
}
