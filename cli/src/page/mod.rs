//! What all pages share. Text from a program reaches one only through `maud` or `inferno`, which
//! escape it.

use maud::{DOCTYPE, Markup, PreEscaped, html};

pub fn document(title: &str, styles: &[&str], scripts: &[&str], content: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                // By these two, `files::kind` knows a page that may be replaced.
                meta charset="utf-8";
                meta name="generator" content="mymalloc";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                style {
                    (PreEscaped(include_str!("page.css")))
                    @for style in styles { (PreEscaped(style)) }
                }
            }
            body {
                (content)
                div #tip role="tooltip" aria-live="polite" hidden {}
                script { (PreEscaped(include_str!("page.js"))) }
                @for script in scripts { script { "{" (PreEscaped(script)) "}" } }
            }
        }
    };
    page.into_string()
}

/// Numbers for a script. They need no escaping.
pub fn data(numbers: &serde_json::Value) -> Markup {
    html! { script type="application/json" { (PreEscaped(numbers.to_string())) } }
}

pub fn glossary(terms: &[(&str, &str)]) -> Markup {
    html! {
        dl.terms { @for (term, meaning) in terms { div { dt { (term) } dd { (meaning) } } } }
    }
}
