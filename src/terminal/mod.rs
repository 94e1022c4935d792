//! Text for a terminal: its width, its colours, and tables that fit it.

mod table;

use std::io::{self, IsTerminal};

use console::{Style, Term};

pub use self::table::{Cell, Fit, Table};

/// What is known of the place that text goes to. The default is a pipe or a file: no limit, and no colour.
#[derive(Clone, Copy, Debug, Default)]
pub struct Screen {
    pub width: Option<usize>,
    pub has_colour: bool,
}

impl Screen {
    pub fn stdout() -> Self {
        Self::of(io::stdout().is_terminal(), &Term::stdout())
    }

    pub fn stderr() -> Self {
        Self::of(io::stderr().is_terminal(), &Term::stderr())
    }

    fn of(is_terminal: bool, term: &Term) -> Self {
        if !is_terminal {
            return Self::default();
        }
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let columns =
            variable("COLUMNS").and_then(|columns| columns.parse().ok()).filter(|&columns| columns > 0);
        Self {
            width: columns.or_else(|| term.size_checked().map(|(_, columns)| columns.into())),
            has_colour: variable("NO_COLOR").is_none() && variable("TERM").is_none_or(|name| name != "dumb"),
        }
    }

    pub fn paint(self, text: &str, tone: Tone) -> String {
        let style = match tone {
            Tone::Plain => return text.into(),
            Tone::Strong => Style::new().bold(),
            Tone::Quiet => Style::new().dim(),
            Tone::Good => Style::new().green(),
            Tone::Warning => Style::new().yellow(),
            Tone::Bad => Style::new().red().bold(),
        };
        style.force_styling(self.has_colour).apply_to(text).to_string()
    }
}

/// What a colour says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tone {
    #[default]
    Plain,
    Strong,
    Quiet,
    Good,
    Warning,
    Bad,
}
