//! The Singer target and tap, on local tables.

mod tap;
mod target;

use std::fs::File;

use serde_json::{Value, json};

use crate::support::{Ran, Workspace};

fn schema(stream: &str, keys: &[&str], properties: Value) -> Value {
    json!({"type": "SCHEMA", "stream": stream, "key_properties": keys, "schema": {"properties": properties}})
}

fn record(stream: &str, values: Value) -> Value {
    json!({"type": "RECORD", "stream": stream, "record": values})
}

fn lines(messages: &[Value]) -> String {
    messages.iter().map(|message| format!("{message}\n")).collect()
}

fn feed(workspace: &Workspace, config: &Value, input: &str) -> Ran {
    workspace.write("target.json", config.to_string()).write("input", input);
    let mut command = workspace.command(&["target", "-c", "target.json"]);
    command.stdin(File::open(workspace.path("input")).unwrap()).output().unwrap().into()
}

#[cfg(unix)]
#[test]
fn a_link_with_a_python_tools_name_is_that_command() {
    let workspace = Workspace::new("");
    for (link, does) in [("target-bigquery", "Load a Singer tap's output"), ("tap-bigquery", "--discover")] {
        std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_bqloader"), workspace.path(link)).unwrap();
        let help = std::process::Command::new(workspace.path(link)).arg("--help").output().unwrap();
        assert!(Ran::from(help).exits(0).out.contains(does), "{link}");
    }
}

#[test]
fn both_tools_tell_of_themselves_without_a_config() {
    let workspace = Workspace::new("");
    for (tool, setting) in [("target", "validate_records"), ("tap", "streams")] {
        let about = workspace.json(&[tool, "--about", "--format=json"]);
        assert_eq!(about["name"], format!("{tool}-bigquery"));
        assert!(about["settings"]["properties"][setting].is_object());
        workspace.run(&[tool, "--version"]).exits(0).prints(&[env!("CARGO_PKG_VERSION")]);
    }
}
