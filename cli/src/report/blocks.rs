//! What the live blocks are, in a process that was asked: most of them have no stacks.

use maud::{Markup, html};

use super::sentence::{Sentence, capitalised, list};
use crate::{
    live::contents::Contents,
    units::{Bytes, Count, Share},
};

const MOST_ROWS: usize = 8;
/// The least percentage that earns a mention.
const LEAST_SHARE: f64 = 10.0;

pub fn sentence(contents: &Contents) -> Option<Sentence> {
    let (all, size) = (contents.bytes(), contents.sizes.first()?);
    let is_notable = |bytes| Share(bytes, all).percent() >= LEAST_SHARE;
    let kinds = contents.kinds().filter(|it| is_notable(it.1));
    let kinds: Vec<_> = kinds.map(|(name, it)| format!("{} {name}", Share(it, all))).collect();
    let sentence = Sentence::of(format!(
        "Its live bytes are {}. The size with the most is {} B, with {}.",
        list(&kinds),
        Count(size.size),
        Bytes(size.tally.bytes)
    ));
    let classes = contents.classes.iter().filter(|it| is_notable(it.tally.bytes)).take(3);
    let names: Vec<_> =
        classes.map(|it| (it.name.clone(), Bytes(it.tally.bytes).to_string())).collect();
    Some(match names.is_empty() {
        true => sentence,
        false => sentence.words(" By class, the most is in ").names(names).words("."),
    })
}

pub fn render(contents: &Contents) -> Option<Markup> {
    let all = Some(contents.bytes()).filter(|&bytes| bytes > 0)?;
    let kinds = contents.kinds().map(|(name, bytes)| (html! { (capitalised(name)) }, bytes, None));
    let sizes = (contents.sizes.iter())
        .map(|it| (html! { (Count(it.size)) " B" }, it.tally.bytes, Some(it.tally.blocks)));
    let classes = (contents.classes.iter())
        .map(|it| (html! { code { (it.name) } }, it.tally.bytes, Some(it.tally.blocks)));
    Some(html! {
        div.columns {
            (table("Contents", kinds.collect(), all))
            (table("Usable size", sizes.take(MOST_ROWS).collect(), all))
            (table("C++ class", classes.take(MOST_ROWS).collect(), all))
        }
        p.note { "These are all the live blocks, however old. None of their bytes are on this page." }
    })
}

/// A row has a name, bytes and perhaps blocks.
fn table(heading: &str, rows: Vec<(Markup, u64, Option<u64>)>, all: u64) -> Markup {
    html! { @if let Some(first) = rows.first() {
        div { table.sites {
            thead { tr {
                th { "Bytes" } th { "Share" }
                @if first.2.is_some() { th.wide { "Blocks" } }
                th { (heading) }
            } }
            tbody { @for (name, bytes, blocks) in &rows {
                tr {
                    td { (Bytes(*bytes)) } td { (format!("{:#}", Share(*bytes, all))) }
                    @if let Some(blocks) = blocks { td.wide { (Count(*blocks)) } }
                    td { (name) }
                }
            } }
        } }
    } }
}
