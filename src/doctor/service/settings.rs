//! Whether the settings of a service and of its subscriptions let a load finish, and lose no event.

use super::resources::{Service, Subscription};
use crate::doctor::fix::command;
use crate::doctor::{Finding, Status};

/// The longest that Pub/Sub waits for an answer.
const LONGEST_SECONDS: u64 = 600;
/// The default of `serve --deadline`.
const DEADLINE_SECONDS: u64 = 570;

/// How long the service takes at most to answer.
fn deadline(service: &Service) -> u64 {
    service.variable("BQLOADER_DEADLINE").and_then(|seconds| seconds.parse().ok()).unwrap_or(DEADLINE_SECONDS)
}

pub fn check_service(service: &Service, project: &str) -> Finding {
    let (subject, timeout, deadline) =
        (format!("service {}", service.name()), service.timeout_seconds(), deadline(service));
    if let Some(why) = service.not_ready() {
        Finding::new(Status::Failed, subject, format!("it is not ready: {why}")).fixed_by(service.gcloud(
            "logs read",
            project,
            &[],
        ))
    } else if timeout <= deadline {
        let why = format!("Cloud Run ends a request after {timeout} s, and a load may take {deadline} s");
        let enough = LONGEST_SECONDS.max(deadline.saturating_add(LONGEST_SECONDS - DEADLINE_SECONDS));
        Finding::new(Status::Failed, subject, why).fixed_by(service.gcloud(
            "update",
            project,
            &["--timeout", &enough.to_string()],
        ))
    } else {
        Finding::new(
            Status::Ok,
            subject,
            format!("it is ready in {}, and a request may take {timeout} s", service.region()),
        )
    }
}

/// `all` are the subscriptions of `project`.
pub fn check_subscription(
    own: &Subscription,
    all: &[Subscription],
    service: &Service,
    project: &str,
) -> Vec<Finding> {
    let subject = format!("subscription {}", own.name.rsplit('/').next().unwrap_or_default());
    let finding = |status, why: &str| Finding::new(status, &subject, why);
    let update =
        |flags: &[&str]| command("gcloud pubsub subscriptions update", &[&[&*own.name], flags].concat());
    let mut findings = Vec::new();

    let (waits, deadline) = (own.ack_deadline_seconds, deadline(service));
    if waits <= deadline {
        let why = format!("it waits {waits} s for an answer, and a load may take {deadline} s");
        findings.push(if deadline < LONGEST_SECONDS {
            finding(Status::Failed, &why).fixed_by(update(&[&format!("--ack-deadline={LONGEST_SECONDS}")]))
        } else {
            finding(Status::Failed, &format!("{why}; set BQLOADER_DEADLINE below {LONGEST_SECONDS}"))
        });
    }
    if own.retention_seconds() < Subscription::WEEK_SECONDS {
        let why = format!(
            "it drops an event after {:.0} h, so a longer outage loses files",
            own.retention_seconds() / 3_600.0
        );
        findings.push(finding(Status::Warning, &why).fixed_by(update(&["--message-retention-duration=7d"])));
    }
    if own.expires() {
        let why = "Pub/Sub deletes it once it has been idle for long";
        findings.push(finding(Status::Warning, why).fixed_by(update(&["--expiration-period=never"])));
    }
    let is_dropped = |topic: &str| {
        topic.starts_with(&format!("projects/{project}/")) && all.iter().all(|other| other.topic != topic)
    };
    match own.dead_letter_topic() {
        None => {
            let topic =
                format!("--dead-letter-topic=projects/{project}/topics/{}-dead-letters", service.name());
            let why = "it has no dead-letter topic, so an event that keeps failing leaves no trace; deploy.sh creates one";
            findings.push(
                finding(Status::Warning, why).fixed_by(update(&[&topic, "--max-delivery-attempts=100"])),
            );
        }
        Some(topic) if is_dropped(topic) => {
            let words = [
                &topic.replace("/topics/", "/subscriptions/"),
                "--topic",
                topic,
                "--expiration-period=never",
            ];
            let why = "its dead-letter topic has no subscription, and so drops what it is sent";
            findings.push(
                finding(Status::Warning, why).fixed_by(command("gcloud pubsub subscriptions create", &words)),
            );
        }
        Some(_) => {}
    }
    if findings.is_empty() {
        findings.push(finding(
            Status::Ok,
            &format!("it waits {waits} s, keeps events for a week, and has dead letters"),
        ));
    }
    findings
}
