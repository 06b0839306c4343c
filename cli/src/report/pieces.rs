//! Markup that several parts of the page share.

use std::sync::LazyLock;

use maud::{Markup, html};
use regex_lite::Regex;

use super::{
    breakdown::{Breakdown, Part},
    trend::State,
};
use crate::units::{Bytes, Share};

/// Sizes also stay on one line.
pub fn with_bold_sizes(words: &str) -> Markup {
    static SIZE: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"\+?\d[\d.,]* (B|[KMGTPE]iB)\b").expect("the pattern is valid")
    });
    let mut sizes = SIZE.find_iter(words);
    html! {
        @for text in SIZE.split(words) {
            (text) @if let Some(size) = sizes.next() { b { (size.as_str()) } }
        }
    }
}

pub fn or_dash(figure: Option<impl ToString>) -> String {
    figure.map_or("–".into(), |figure| figure.to_string())
}

pub fn bar(breakdown: &Breakdown, widest: u64) -> Markup {
    html! {
        div.bar { @for part in Part::ALL {
            @let ((class, name, _), bytes) = (part.terms(), breakdown.get(part));
            i class=(class) title={ (name) ": " (Bytes(bytes)) }
                style=(format!("width:{:.2}%", Share(bytes, widest).percent())) {}
        } }
    }
}

pub fn state(state: State) -> Markup {
    match state {
        State::Growing => html! { b.growing { "still growing" } },
        State::TooShort => html! { "too short to tell" },
        State::Stopped => html! { "stopped" },
    }
}
