//! What a check has found.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Ok,
    Skipped,
    /// Files load, but at a cost or a risk.
    Warning,
    Failed,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Skipped => "skipped",
            Self::Warning => "warning",
            Self::Failed => "failed",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub status: Status,
    /// What was checked, such as `dataset staging`.
    pub subject: String,
    pub detail: String,
    /// The shell commands that fix it.
    pub fix: Vec<String>,
}

impl Finding {
    pub fn new(status: Status, subject: impl Into<String>, detail: impl Into<String>) -> Self {
        Self { status, subject: subject.into(), detail: detail.into(), fix: Vec::new() }
    }

    #[must_use]
    pub fn fixed_by(mut self, command: String) -> Self {
        self.fix.push(command);
        self
    }
}
