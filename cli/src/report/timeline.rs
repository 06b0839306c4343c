//! RSS, the heap's resident bytes and live bytes over time.
//!
//! The curves stretch with the page. The labels are HTML, so that they keep their size.

use std::fmt::Write;

use maud::{Markup, html};
use serde_json::json;

use super::findings::Findings;
use crate::{
    files::statistics::Reading,
    page,
    units::{Bytes, Seconds},
};

const MOST_POINTS: usize = 1000;
const MOST_TICKS: f64 = 5.0;
const TIME_STEPS: [f64; 24] = [
    0.001, 0.005, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 30.0, 60.0, 120.0, 300.0,
    600.0, 1200.0, 1800.0, 3600.0, 7200.0, 10_800.0, 21_600.0, 43_200.0,
];

struct Curve {
    class: &'static str,
    name: &'static str,
    value: fn(&Reading) -> u64,
}

/// From back to front.
const CURVES: [Curve; 3] = [
    Curve { class: "other", name: "Process RSS", value: |reading| reading.rss },
    Curve { class: "fragmented", name: "Heap resident", value: |reading| reading.resident },
    Curve { class: "live", name: "Live", value: |reading| reading.live },
];

/// `None` if there are too few readings for a line.
pub fn render(findings: &Findings) -> Option<Markup> {
    let readings = thinned(&findings.readings);
    let [first, .., last] = readings[..] else { return None };
    let start = findings.process.origin.start_time.map_or(first.time, |it| it.min(first.time));
    // Half a minute would vanish beside the days before it.
    let start = if findings.process.asked.is_some() { first.time } else { start };
    let span = last.time - start;
    let highest = readings
        .iter()
        .map(|it| it.rss.max(it.live).max(it.resident))
        .chain(findings.subject.peak_rss);
    let top = highest.max()?.max(1) as f64 * 1.1;
    let x = |time: f64| 100.0 * (time - start) / span;
    let y = |bytes: u64| 100.0 - 100.0 * bytes as f64 / top;

    let byte_step = ((top / MOST_TICKS) as u64).next_power_of_two();
    let days = (span / MOST_TICKS / 86_400.0).ceil() * 86_400.0;
    let time_step = TIME_STEPS.into_iter().find(|step| span / step <= MOST_TICKS).unwrap_or(days);
    let points = |curve: &Curve| {
        readings.iter().fold(String::new(), |mut text, reading| {
            let _ = write!(text, "{:.2},{:.2} ", x(reading.time), y((curve.value)(reading)));
            text
        })
    };
    let rows = readings.iter().map(|it| {
        json!([
            (x(it.time) * 100.0).round() / 100.0,
            Seconds(it.time - start).to_string(),
            it.rss,
            it.resident,
            it.live
        ])
    });
    Some(html! {
        figure.timeline {
            ul.legend {
                @for curve in &CURVES { li { i class=(curve.class) {} span { (curve.name) } } }
            }
            div.plot tabindex="0" role="group" aria-label="Memory over time; the arrow keys read it" {
                @for bytes in (0..top as u64).step_by(byte_step as usize) {
                    div.level style={ "top:" (format!("{:.2}%", y(bytes))) } {
                        span { (Bytes(bytes).to_string().replace(".0", "")) }
                    }
                }
                svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true" {
                    @for curve in &CURVES {
                        polygon class=(curve.class)
                            points=(format!("{:.2},100 {}100,100", x(first.time), points(curve))) {}
                    }
                    // Over all the areas, as untouched blocks can make live exceed RSS.
                    @for curve in &CURVES { polyline class=(curve.class) points=(points(curve)) {} }
                }
                @if let Some(peak) = findings.subject.peak_rss {
                    div.peak style={ "top:" (format!("{:.2}%", y(peak))) } {
                        span { "peak RSS " (Bytes(peak)) }
                    }
                }
                @for tick in (0..=(span / time_step) as u32).map(|count| f64::from(count) * time_step) {
                    span.tick style={ "left:" (format!("{:.2}%", x(start + tick))) } { (Seconds(tick)) }
                }
                @for time in findings.process.replaced.iter().filter_map(|program| program.time) {
                    div.exec style={ "left:" (format!("{:.2}%", x(time))) } { span { "exec" } }
                }
                div.cursor hidden {}
            }
            (page::data(&rows.collect()))
        }
    })
}

/// The first, the last, and the highest of each stretch between them.
fn thinned(readings: &[Reading]) -> Vec<Reading> {
    let [first, between @ .., last] = readings else { return readings.to_vec() };
    let stretches = between.chunks(between.len().div_ceil(MOST_POINTS).max(1));
    let highest = stretches.filter_map(|stretch| stretch.iter().max_by_key(|reading| reading.rss));
    [first].into_iter().chain(highest).chain([last]).copied().collect()
}
