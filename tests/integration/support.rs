//! A folder to run bqloader in, with nothing of the outer environment.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

pub const ORDERS: &str = "- {name: orders, schema: [{name: id, type: INT64}, {name: item, type: STRING}]}\n";

/// [`ORDERS`] with more keys.
pub fn orders_with(keys: &str) -> String {
    ORDERS.replace("schema:", &format!("{keys}, schema:"))
}

pub struct Workspace(TempDir);

impl Workspace {
    pub fn new(schemas: &str) -> Self {
        let workspace = Self(TempDir::new().unwrap());
        workspace.write("schemas.yaml", schemas);
        workspace
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self
    }

    /// Writes a file so that it is a later upload than the one before, whatever the clock's resolution.
    pub fn upload(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        std::thread::sleep(Duration::from_millis(20));
        self.write(name, content)
    }

    /// Uploads a file, and loads it.
    #[track_caller]
    pub fn load(&self, name: &str, content: impl AsRef<[u8]>) -> Ran {
        self.upload(name, content).run(&["load", name])
    }

    pub fn remove(&self, name: &str) -> &Self {
        fs::remove_file(self.path(name)).unwrap();
        self
    }

    /// Should a test name a project, its calls go to a closed port on loopback unless it says otherwise.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bqloader"));
        command.args(args).current_dir(self.0.path()).env_clear().stdin(Stdio::null());
        let apis = ["STORAGE", "BIGQUERY", "RUN", "EVENTARC", "PUBSUB"];
        command.envs(apis.map(|api| (format!("{api}_EMULATOR_HOST"), "127.0.0.1:0")));
        command
    }

    pub fn run(&self, args: &[&str]) -> Ran {
        self.command(args).output().unwrap().into()
    }

    /// Runs a command that must succeed, and returns its standard output.
    #[track_caller]
    pub fn ok(&self, args: &[&str]) -> String {
        self.run(args).exits(0).out
    }

    /// The JSON document that a command prints, whatever its exit status.
    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.run(args).out).unwrap()
    }

    /// The rows of a query, as lines of CSV without the header.
    #[track_caller]
    pub fn rows(&self, sql: &str) -> Vec<String> {
        self.ok(&["query", "--format", "csv", sql]).lines().skip(1).map(str::to_owned).collect()
    }

    #[track_caller]
    pub fn ids(&self) -> Vec<String> {
        self.rows("SELECT id FROM staging.orders ORDER BY id")
    }

    /// The rows of `staging.orders`, each as `id,item`.
    #[track_caller]
    pub fn items(&self) -> Vec<String> {
        self.rows("SELECT id, item FROM staging.orders ORDER BY id, item")
    }

    /// The outcome for each file of a `load`, `replay` or `retry`.
    pub fn outcomes(&self, args: &[&str]) -> Vec<String> {
        self.run(args).out.lines().map(|line| line.split(' ').next().unwrap().to_owned()).collect()
    }
}

#[derive(Debug)]
pub struct Ran {
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { status: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{self:#?}");
        self
    }

    /// Asserts that standard error has each of `parts`.
    #[track_caller]
    pub fn says(self, parts: &[&str]) -> Self {
        parts.iter().for_each(|part| assert!(self.err.contains(part), "no {part:?} in {self:#?}"));
        self
    }

    /// Asserts that standard output has each of `parts`.
    #[track_caller]
    pub fn prints(self, parts: &[&str]) -> Self {
        parts.iter().for_each(|part| assert!(self.out.contains(part), "no {part:?} in {self:#?}"));
        self
    }
}

/// NDJSON with one row.
pub fn item(id: u32, item: &str) -> String {
    format!("{{\"id\":{id},\"item\":\"{item}\"}}\n")
}

/// A process that does not outlive its test.
pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap())
    }

    pub fn terminate(&self) {
        let pid = self.0.id().to_string();
        assert!(Command::new("sh").args(["-c", "kill -TERM \"$0\"", &pid]).status().unwrap().success());
    }

    pub fn output(&mut self) -> BufReader<ChildStdout> {
        BufReader::new(self.0.stdout.take().unwrap())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn next_line(output: &mut impl BufRead) -> String {
    output.lines().next().expect("the process has ended").unwrap()
}

/// `bqloader serve`, on a free port.
pub struct Service {
    process: Running,
    log: BufReader<ChildStdout>,
    pub url: String,
}

impl Service {
    /// `command` is a `serve` command.
    pub fn start(command: &mut Command) -> Self {
        let mut process = Running::start(command.env("PORT", "0"));
        let mut log = process.output();
        let first: Value = serde_json::from_str(&next_line(&mut log)).unwrap();
        let url = first["message"].as_str().unwrap().strip_prefix("listening on ").unwrap().to_owned();
        Self { process, log, url }
    }

    /// Sends a request, and returns the reply's status and JSON.
    pub fn request(&self, build: impl FnOnce(reqwest::Client) -> reqwest::RequestBuilder) -> (u16, Value) {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let reply = build(reqwest::Client::builder().no_proxy().build().unwrap()).send().await.unwrap();
            (reply.status().as_u16(), reply.json().await.unwrap())
        })
    }

    pub fn post(&self, event: &Value) -> (u16, Value) {
        self.request(|client| client.post(&self.url).json(event))
    }

    pub fn terminate(&self) {
        self.process.terminate();
    }

    /// Sends SIGTERM, expects a clean exit, and returns the log after its first line.
    pub fn stop(mut self) -> Vec<Value> {
        self.terminate();
        let mut log = String::new();
        self.log.read_to_string(&mut log).unwrap();
        assert_eq!(self.process.0.wait().unwrap().code(), Some(0));
        log.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// Waits for something that another process does.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let give_up = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < give_up, "it never happened");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// NDJSON with a row for each id.
pub fn orders(ids: std::ops::Range<u32>) -> String {
    ids.map(|id| format!("{{\"id\":{id},\"item\":\"bolt\"}}\n")).collect()
}
