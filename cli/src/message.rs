//! Text for the terminal.

use std::fmt::Display;

/// Writes `mymalloc: MESSAGE` to standard error.
pub fn warn(message: impl Display) {
    eprintln!("mymalloc: {}", plain(message));
}

/// An error with its causes, but without the numbers that Rust appends to the system's.
pub fn plain(error: impl Display) -> String {
    let text = format!("{error:#}");
    let mut parts = text.split(" (os error ");
    let first = parts.next().unwrap_or_default();
    parts.fold(first.to_owned(), |text, part| text + part.split_once(')').map_or(part, |it| it.1))
}

/// Text from a program or its files, with nothing left that would steer a terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_has_words_and_no_number() {
        let error = anyhow::Error::from(std::io::Error::from_raw_os_error(libc::ENOENT));
        assert_eq!(
            plain(error.context("cannot read x")),
            "cannot read x: No such file or directory"
        );
    }
}
