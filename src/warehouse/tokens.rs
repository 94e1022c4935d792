//! Finds where a statement of GoogleSQL ends.

use std::sync::LazyLock;

use regex::Regex;

static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r#"(?sx)
        (?<nothing> ; | \s+ | (?:--|\#)[^\n]* | /\*.*?\*/ )
        | """(?:\\.|[^\\])*?""" | '''(?:\\.|[^\\])*?''' | '(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*"
        | `(?:\\.|[^`\\])*` | \w+ | ."#;
    Regex::new(pattern).expect("the pattern is valid")
});

/// A statement without the semicolons and comments after it, so that it can be a subquery.
pub fn without_ending(sql: &str) -> &str {
    let meant = TOKEN.captures_iter(sql).filter(|found| found.name("nothing").is_none());
    &sql[..meant.last().map_or(0, |found| found.get_match().end())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_follows_a_statement_is_cut_off() {
        for statement in ["SELECT 1", "SELECT '; -- a'", "SELECT '''it's; # a'''", "SELECT /* ; */ `a;`"] {
            assert_eq!(without_ending(&format!("{statement} ; -- it's over\n/* ; */")), statement);
        }
    }
}
