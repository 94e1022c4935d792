//! Which of the common options each command's help shows. Every command accepts them all.

use clap::{Arg, Command};

const FEEDS: &[&str] = &["schemas", "dataset"];
const TABLES: &[&str] = &["project", "dataset", "data_dir"];
const LEDGER: &[&str] = &["schemas", "project", "state", "data_dir"];
const LOADING: &[&str] = &["dataset", "location", "bucket_dir", "billing_project", "adopt"];
const BUDGET: &[&str] = &["table_jobs_per_day", "project_jobs_per_day"];

/// `None` for a command that uses them all.
fn shown(command: &str) -> Option<&'static [&'static [&'static str]]> {
    Some(match command {
        "infer" | "completions" => &[],
        "convert" => &[&["schemas"]],
        "check" => &[FEEDS],
        "tables" => &[FEEDS, TABLES],
        "query" => &[TABLES, &["state", "location"]],
        "export" => &[TABLES],
        "tap" => &[&["project", "data_dir"]],
        "target" => &[TABLES, &["state", "location", "table_jobs_per_day"]],
        "status" | "audit" | "unload" | "dismiss" | "retry" | "reload" => &[LEDGER, FEEDS],
        "load" | "replay" => &[LEDGER, LOADING, BUDGET],
        _ => return None,
    })
}

/// A command's own option of the same name takes the place of a common one, so each gets hidden copies.
pub fn trimmed(program: Command) -> Command {
    let common: Vec<Arg> = program.get_arguments().filter(|option| option.is_global_set()).cloned().collect();
    program.mut_subcommands(|command| {
        let Some(shown) = shown(command.get_name()).map(<[_]>::concat) else { return command };
        let is_unused = |option: &&Arg| {
            !shown.contains(&option.get_id().as_str())
                && command.get_arguments().all(|own| own.get_id() != option.get_id())
        };
        let hidden: Vec<_> =
            common.iter().filter(is_unused).map(|option| option.clone().hide(true)).collect();
        command.args(hidden)
    })
}
