//! The progress bar of a command that reads files. It draws only on a terminal.

use std::pin::pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use tokio::time::timeout;

use crate::loader::{Loader, Meter};

const REDRAW: Duration = Duration::from_millis(100);
const READING: &str = "{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left, {msg}";
const WAITING: &str = "{spinner} {msg}, {elapsed}";

pub struct Progress {
    pub bar: ProgressBar,
    meter: Meter,
    files_done: AtomicUsize,
    files: AtomicUsize,
}

impl Progress {
    pub fn new(loader: &Loader) -> Self {
        let bar = ProgressBar::new(0).with_finish(ProgressFinish::AndClear);
        Self { bar, meter: loader.meter().clone(), files_done: 0.into(), files: 0.into() }
    }

    pub fn set_files(&self, done: usize, all: usize) {
        self.files_done.store(done, Relaxed);
        self.files.store(all, Relaxed);
    }

    pub fn add_files(&self, done: usize, all: usize) {
        self.files_done.fetch_add(done, Relaxed);
        self.files.fetch_add(all, Relaxed);
    }

    /// Draws the bar until `work` ends, and calls `update` before each time.
    pub async fn during<T>(&self, work: impl Future<Output = T>, mut update: impl FnMut()) -> T {
        let mut work = pin!(work);
        loop {
            let ended = timeout(REDRAW, &mut work).await;
            update();
            match ended {
                Ok(outcome) => return outcome,
                Err(_) => self.draw(),
            }
        }
    }

    fn draw(&self) {
        let (read, expected) = self.meter.bytes();
        let [done, all] = [&self.files_done, &self.files].map(|files| HumanCount(files.load(Relaxed) as u64));
        let template = if read < expected { READING } else { WAITING };
        self.bar.set_style(ProgressStyle::with_template(template).expect("the templates are valid"));
        self.bar.set_message(format!("{done}/{all} files"));
        self.bar.set_length(expected);
        self.bar.set_position(read);
    }
}
