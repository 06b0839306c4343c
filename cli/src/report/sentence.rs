//! Sentences in which names from the program stand apart, to be set as code.

use std::fmt::{self, Display};

#[derive(Default)]
pub struct Sentence(pub Vec<Span>);

pub enum Span {
    Words(String),
    Name(String),
}

impl Sentence {
    pub fn of(text: impl Into<String>) -> Self {
        Self::default().words(text)
    }

    pub fn words(mut self, text: impl Into<String>) -> Self {
        self.0.push(Span::Words(text.into()));
        self
    }

    /// Appends `a (3 MiB), b (2 MiB) and c (1 MiB)`, given the names and what is said of each.
    pub fn names(mut self, names: Vec<(String, String)>) -> Self {
        let count = names.len();
        for (index, (name, remark)) in names.into_iter().enumerate() {
            self = self.words(separator(index, count));
            self.0.push(Span::Name(name));
            self = self.words(format!(" ({remark})"));
        }
        self
    }

    /// Those that there are, as one paragraph.
    pub fn join(sentences: impl IntoIterator<Item = Option<Self>>) -> Option<Self> {
        sentences.into_iter().flatten().reduce(|all, next| {
            let mut all = all.words(" ");
            all.0.extend(next.0);
            all
        })
    }
}

impl Display for Sentence {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|(Span::Words(text) | Span::Name(text))| f.write_str(text))
    }
}

/// `a, b and c`.
pub fn list(parts: &[String]) -> String {
    parts.iter().enumerate().flat_map(|(i, part)| [separator(i, parts.len()), part]).collect()
}

fn separator(index: usize, count: usize) -> &'static str {
    match index {
        0 => "",
        _ if index + 1 == count => " and ",
        _ => ", ",
    }
}

pub fn capitalised(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

/// `how` is such as "exited with status 0" or "killed by SIGKILL".
pub fn ending(subject: &str, how: &str) -> String {
    let verb = if how.starts_with("exit") { "" } else { "was " };
    format!("{subject} {verb}{how}.")
}
