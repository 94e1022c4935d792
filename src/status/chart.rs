//! Bar charts, as SVG that stretches to any width.

use indicatif::HumanCount;
use maud::{Markup, html};

use super::activity::Periods;
use crate::message::duration;

const HEIGHT: f64 = 100.0;
/// So that one file beside a million still shows.
const LEAST_HEIGHT: f64 = 2.0;

/// One bar: what was loaded, and on top of that what was rejected.
pub struct Bar {
    pub loaded: u64,
    pub rejected: u64,
}

impl Bar {
    fn total(&self) -> u64 {
        self.loaded + self.rejected
    }
}

/// `unit` is what is counted, such as `Files`.
pub fn bars(unit: &str, periods: Periods, bars: &[Bar]) -> Markup {
    let most = bars.iter().map(Bar::total).max().unwrap_or(0);
    let height =
        |count: u64| if count == 0 { 0.0 } else { (count as f64 / most as f64 * HEIGHT).max(LEAST_HEIGHT) };
    let loaded: u64 = bars.iter().map(|bar| bar.loaded).sum();
    let rejected: u64 = bars.iter().map(|bar| bar.rejected).sum();
    let label = |index| periods.start(index).strftime("%b %-d, %H:%M").to_string();
    html! {
        figure {
            figcaption {
                span { strong { (unit) } " " (HumanCount(loaded)) " loaded"
                    @if rejected > 0 { ", " span.failing { (HumanCount(rejected)) " rejected" } }
                }
                span.quiet { "up to " (HumanCount(most)) " in " (duration(periods.length)) }
            }
            svg role="img" aria-label={ (unit) " over time" } preserveAspectRatio="none"
                viewBox={ "0 0 " (bars.len() * 10) " " (HEIGHT) } {
                @for (index, bar) in bars.iter().enumerate().filter(|(_, bar)| bar.total() > 0) {
                    @let (x, low, high) = (index * 10 + 1, height(bar.loaded), height(bar.rejected));
                    @let low = low.min(HEIGHT - high);
                    g {
                        title {
                            (label(index)) ": " (HumanCount(bar.loaded)) " loaded"
                            @if bar.rejected > 0 { ", " (HumanCount(bar.rejected)) " rejected" }
                        }
                        @for (class, top, size) in [("loaded", low, low), ("rejected", low + high, high)] {
                            rect class=(class) x=(x) width="8" y=(format!("{:.1}", HEIGHT - top))
                                height=(format!("{size:.1}")) {}
                        }
                    }
                }
            }
            div.axis.quiet { span { (label(0)) } span { (label(bars.len() / 2)) } span { "now" } }
        }
    }
}
