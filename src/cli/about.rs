//! `--about`, with which an orchestrator asks a Singer tool for its settings.

use std::io::{self, Write};

use super::Result;

#[derive(clap::Args)]
pub struct About {
    /// Print the tool's name, version, capabilities and settings as JSON
    #[arg(long = "about", id = "about")]
    pub is_asked: bool,
    /// Accepted because orchestrators pass it
    #[arg(long, value_parser = ["json"], requires = "about", hide = true)]
    format: Option<String>,
}

pub fn print(about: &serde_json::Value) -> Result {
    Ok(writeln!(io::stdout(), "{about:#}")?)
}
