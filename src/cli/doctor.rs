//! `bqloader doctor`.

use std::io::{self, Write as _};
use std::time::Duration;

use super::messages::say;
use super::{Failure, Options, Result};
use crate::backend::{self, Backend};
use crate::doctor::{Doctor, Finding, Status, bucket_name, missing_credentials};
use crate::message::printable;

/// Try what a load needs, and print the command that fixes each thing that does not work
///
/// It loads and merges a few rows in scratch tables, and removes them. It changes no table of a feed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bqloader doctor --project acme-data --state gs://acme-bqloader --bucket acme-inbox
  bqloader doctor --service bqloader
  bqloader doctor --conformance")]
pub struct Args {
    /// A bucket that files are loaded from; may be repeated
    #[arg(long = "bucket", env = "BQLOADER_BUCKET", value_name = "BUCKET", value_delimiter = ',')]
    buckets: Vec<String>,
    /// Also check this Cloud Run service: read its triggers and subscriptions, and have it load a probe file
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// How long to wait for the probe's row; a new trigger takes up to two minutes to deliver
    #[arg(long, value_name = "SECONDS", default_value_t = 300, requires = "service")]
    wait: u32,
    /// Instead, try what bqloader assumes of Google Cloud; the report holds no data or names of yours
    #[arg(long, conflicts_with = "service")]
    conformance: bool,
    /// Print each finding as a line of JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    pub async fn run(self, options: &Options) -> Result {
        let backend = options.backend()?;
        if backend.is_local() && (self.conformance || self.service.is_some()) {
            return Err(Failure::Usage(
                "--service and --conformance examine Google Cloud, and need --project".into(),
            ));
        }
        let mut findings = Vec::new();
        match self.doctor(&backend, options).await? {
            Err(finding) => self.print(vec![finding], &mut findings)?,
            Ok(doctor) if self.conformance => {
                say(format_args!(
                    "bqloader {} tries its assumptions, which takes a few minutes",
                    env!("CARGO_PKG_VERSION")
                ));
                self.print(doctor.conformance().await, &mut findings)?;
            }
            Ok(doctor) => {
                self.print(doctor.examine().await, &mut findings)?;
                if let Some(name) = &self.service {
                    say(format_args!(
                        "examining the service, and waiting up to {} s for its probe",
                        self.wait
                    ));
                    let wait = Duration::from_secs(self.wait.into());
                    self.print(doctor.examine_service(name, wait).await, &mut findings)?;
                }
            }
        }
        let tally =
            [Status::Ok, Status::Skipped, Status::Warning, Status::Failed].into_iter().filter_map(|status| {
                let count = findings.iter().filter(|finding| finding.status == status).count();
                (count > 0).then(|| format!("{count} {}", status.name()))
            });
        say(tally.collect::<Vec<_>>().join(", "));
        if findings.iter().any(|finding| finding.status == Status::Failed) {
            Err(Failure::Told)
        } else {
            Ok(())
        }
    }

    /// A wrong option is an error, and missing credentials are a finding.
    async fn doctor<'a>(
        &self,
        backend: &'a Backend,
        options: &Options,
    ) -> Result<std::result::Result<Doctor<'a>, Finding>> {
        match backend.state() {
            Err(error @ backend::Error::Credentials(_)) => return Ok(Err(missing_credentials(&error))),
            state => drop(state?),
        }
        let buckets = self.buckets.iter().map(|bucket| bucket_name(bucket)).filter(|name| !name.is_empty());
        let (catalog, buckets) = (options.catalog(backend)?, buckets.map(Into::into).collect());
        Ok(Doctor::new(backend, &catalog, &options.dataset, buckets).await)
    }

    /// Prints `findings`, and adds them to `all`.
    fn print(&self, findings: Vec<Finding>, all: &mut Vec<Finding>) -> Result {
        let out = &mut io::stdout();
        for finding in &findings {
            if self.json {
                writeln!(out, "{}", serde_json::json!(finding))?;
                continue;
            }
            let Finding { status, subject, detail, fix } = finding;
            let text = if detail.is_empty() { subject.clone() } else { format!("{subject}: {detail}") };
            let labels = [status.name()].into_iter().chain(std::iter::repeat(""));
            let lines =
                text.lines().map(str::to_owned).chain(fix.iter().map(|command| format!("$ {command}")));
            labels
                .zip(lines)
                .try_for_each(|(label, line)| writeln!(out, "{label:8} {}", printable(&line)))?;
        }
        all.extend(findings);
        Ok(())
    }
}
