//! Messages for the person at the terminal, on standard error.

use std::fmt::{Debug, Display, Write as _};
use std::io::Write as _;

use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};

use super::Options;
use crate::message::printable;
use crate::server::CloudLogging;
use crate::terminal::{Screen, Tone};

const LABELS: [(&str, Tone); 4] =
    [("error:", Tone::Bad), ("warning:", Tone::Warning), ("note:", Tone::Quiet), ("next:", Tone::Strong)];

/// Unlike `eprintln!`, it survives a closed standard error.
pub fn say(message: impl Display) {
    let screen = Screen::stderr();
    let painted = |line: &str| {
        let label = LABELS
            .into_iter()
            .find_map(|(label, tone)| Some((screen.paint(label, tone), line.strip_prefix(label)?)));
        let (label, rest) = label.unwrap_or((String::new(), line));
        format!("{label}{}\n", printable(rest))
    };
    let lines: String = message.to_string().lines().map(painted).collect();
    let _ = std::io::stderr().write_all(lines.as_bytes());
}

pub fn error(message: impl Display) {
    say(format_args!("error: {message}"));
}

/// Tells something about a file, and indents all but the first line of it.
pub fn about(label: &str, file: &str, message: impl Display) {
    let file = if file.is_empty() { String::new() } else { format!("{}: ", printable(file)) };
    say(format_args!("{label}: {file}{}", message.to_string().replace('\n', "\n  ")));
}

/// Sends the crate's log to Cloud Logging's form if `serving`, and else to the terminal.
pub fn install(serving: bool, options: &Options) {
    // Only this crate's events: those of a client library could hold a token.
    let own = Targets::new().with_target(env!("CARGO_CRATE_NAME"), Level::INFO);
    let cloud = serving.then(|| CloudLogging { project: options.project() });
    let log = tracing_subscriber::registry().with(own).with(cloud).with((!serving).then_some(Terminal));
    // A program that embeds bqloader may have a subscriber of its own, which stays.
    let _ = tracing::subscriber::set_global_default(log);
}

struct Terminal;

impl<S: Subscriber> Layer<S> for Terminal {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = String::from(match *event.metadata().level() {
            Level::ERROR => "error:",
            Level::WARN => "warning:",
            _ => "note:",
        });
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(line, " {value:?}"),
                name => write!(line, " {name}={value:?}"),
            };
        });
        say(line);
    }
}
