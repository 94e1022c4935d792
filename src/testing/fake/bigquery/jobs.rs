//! Jobs: their ids, their locations and their states. A job has its effect when it is inserted.

use std::sync::Arc;

use serde_json::{Value, json};

use super::reply::{Refusal, duplicate, ensure, not_found};
use super::tables::dataset_name;
use super::{Answer, Deviation, Fault, Outcome, PROJECT, Request, State, text};

pub struct Job {
    pub resource: Value,
    pub failure: Option<Refusal>,
    pub result: Option<Arc<Answer>>,
    running_polls: usize,
}

impl Job {
    /// Counts one look at the job.
    pub fn is_running(&mut self) -> bool {
        let was_running = self.running_polls > 0;
        self.running_polls -= usize::from(was_running);
        was_running
    }

    pub fn poll(&mut self) -> Value {
        let mut resource = self.resource.clone();
        if self.is_running() {
            resource["status"] = json!({"state": "RUNNING"});
        }
        resource
    }

    pub fn cancel(&mut self) -> Value {
        if std::mem::take(&mut self.running_polls) > 0 {
            self.fail(Refusal::new(499, "stopped", "Job execution was cancelled"));
        }
        json!({"job": self.resource})
    }

    fn fail(&mut self, failure: Refusal) {
        let error = failure.as_job_error();
        self.resource["status"] = json!({"state": "DONE", "errorResult": error, "errors": [error]});
        self.failure = Some(failure);
    }

    fn is(&self, id: &str, location: &str) -> bool {
        let reference = &self.resource["jobReference"];
        reference["jobId"] == id && text(reference, "/location").eq_ignore_ascii_case(location)
    }
}

impl State {
    pub(super) fn job(&mut self, id: &str, request: &Request) -> Outcome<&mut Job> {
        let locations = request
            .query
            .get("location")
            .filter(|location| !location.is_empty())
            .map_or(vec!["US", "EU"], |location| vec![location]);
        let job = self.jobs.iter_mut().find(|job| locations.iter().any(|location| job.is(id, location)));
        job.ok_or_else(|| not_found(&format!("Job {PROJECT}:{id}")))
    }

    pub(super) fn insert_job(&mut self, resource: Value, upload: Option<&[u8]>, fault: &Fault) -> Outcome {
        if resource["configuration"]["dryRun"] == true {
            return self.dry_run(resource);
        }
        self.create_job(resource, upload, fault).map(Job::poll)
    }

    pub(super) fn create_job(
        &mut self,
        mut resource: Value,
        upload: Option<&[u8]>,
        fault: &Fault,
    ) -> Outcome<&mut Job> {
        let id = text(&resource, "/jobReference/jobId").to_owned();
        let is_legal = id.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
        ensure(is_legal && (1..=1_024).contains(&id.len()), format!("Invalid job ID {id:?}"))?;
        let location = self.locate(&mut resource)?;
        if self.deviations.contains(&Deviation::ForgetsFailedJobs) {
            self.jobs.retain(|job| job.failure.is_none() || !job.is(&id, &location));
        }
        if self.jobs.iter().any(|job| job.is(&id, &location)) {
            return Err(duplicate(&format!("Job {PROJECT}:{location}.{id}")));
        }
        resource["status"] = json!({"state": "DONE"});
        let configuration = resource["configuration"].clone();
        let mut job = Job { resource, failure: None, result: None, running_polls: self.running_polls };
        let outcome = match fault {
            &Fault::FailJob(reason) => Err(Refusal::new(400, reason, format!("Scripted {reason}"))),
            _ if configuration["load"].is_object() => self.load(&configuration["load"], upload),
            _ if configuration["copy"].is_object() => self.copy(&configuration["copy"]),
            _ if configuration["extract"].is_object() => self.extract(&configuration["extract"]),
            _ => self.run_query(&mut job),
        };
        outcome.unwrap_or_else(|failure| job.fail(failure));
        self.jobs.push(job);
        Ok(self.jobs.last_mut().unwrap())
    }

    /// A job runs where its data is, and does not see the datasets of another location.
    pub(super) fn locate(&self, job: &mut Value) -> Outcome<String> {
        let configuration = &job["configuration"];
        let named = [
            "/load/destinationTable",
            "/extract/sourceTable",
            "/query/destinationTable",
            "/copy/destinationTable",
        ];
        let named = named.map(|table| configuration.pointer(table).map(dataset_name).unwrap_or_default());
        let sql = text(configuration, "/query/query");
        let used = self
            .datasets
            .iter()
            .filter(|(name, _)| named.contains(name) || sql.contains(&format!("{name}.")));
        let of_data: Vec<_> = used.map(|(_, dataset)| text(dataset, "/location")).collect();
        let location = job["jobReference"]["location"].as_str().or(of_data.first().copied());
        let location = location.unwrap_or("US").to_owned();
        if of_data.iter().any(|of_data| !of_data.eq_ignore_ascii_case(&location)) {
            return Err(not_found(&format!("Dataset in location {location}")));
        }
        job["jobReference"]["location"] = location.clone().into();
        Ok(location)
    }
}
