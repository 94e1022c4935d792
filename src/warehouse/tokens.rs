//! Finds where a statement of GoogleSQL ends.

use std::sync::LazyLock;

use regex::Regex;

use super::{Error, ErrorKind, Result};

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

/// Fails for a script that could fail after some of it has taken effect.
pub fn check_atomic(sql: &str) -> Result<()> {
    let has = |word: &str| {
        TOKEN.find_iter(without_ending(sql)).any(|token| token.as_str().eq_ignore_ascii_case(word))
    };
    if has(";") && !has("COMMIT") {
        let why = "if one of several statements failed, the others would run again; \
                   put them between BEGIN TRANSACTION and COMMIT TRANSACTION";
        return Err(Error::new(ErrorKind::Invalid, why));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_statements_need_a_transaction() {
        let scripts = ["SELECT ';';", "SELECT 1; SELECT 'commit'", "BEGIN TRANSACTION; SELECT 1; commit;"];
        assert_eq!(scripts.map(|sql| check_atomic(sql).is_ok()), [true, false, true]);
    }

    #[test]
    fn only_what_follows_a_statement_is_cut_off() {
        for statement in ["SELECT 1", "SELECT '; -- a'", "SELECT '''it's; # a'''", "SELECT /* ; */ `a;`"] {
            assert_eq!(without_ending(&format!("{statement} ; -- it's over\n/* ; */")), statement);
        }
    }
}
