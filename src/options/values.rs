//! Values as people type them.

use crate::output::Text;
use core::ffi::c_int;

/// The start of a value, for a complaint.
pub fn brief(text: &[u8]) -> Text<'_> {
    Text(text.get(..80).unwrap_or(text))
}

/// Whether `text` spells `word`, in any letter case and with any `-`, `_` or space.
fn spells(text: &[u8], word: &str) -> bool {
    let letters = text.iter().filter(|byte| !b"-_ ".contains(byte));
    !text.starts_with(b"-") && letters.map(u8::to_ascii_lowercase).eq(word.bytes())
}

pub fn choice<T: Copy>(text: &[u8], choices: &[(&[&str], T)]) -> Option<T> {
    choices
        .iter()
        .find(|(words, _)| words.iter().any(|word| spells(text, word)))
        .map(|choice| choice.1)
}

pub const YES: &[&str] = &["1", "on", "true", "yes", "y"];
pub const NO: &[&str] = &["0", "off", "false", "no", "n"];

pub fn switch(text: &[u8]) -> Option<bool> {
    choice(text, &[(YES, true), (NO, false)])
}

fn split_digits(text: &[u8]) -> (&[u8], &[u8]) {
    let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    text.split_at_checked(digits).unwrap_or_default()
}

fn number(digits: &[u8]) -> Option<u128> {
    digits
        .iter()
        .try_fold(0u128, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()))
}

/// A number of bytes above zero. Units count in 1,024s however they are spelled.
pub fn size(text: &[u8]) -> Option<usize> {
    let (whole, rest) = split_digits(text);
    let (fraction, unit) = rest.strip_prefix(b".").map_or((&[][..], rest), split_digits);
    let units: [(&[&str], u32); 5] = [
        (&["", "b", "byte", "bytes"], 0),
        (&["k", "kb", "kib"], 10),
        (&["m", "mb", "mib"], 20),
        (&["g", "gb", "gib"], 30),
        (&["t", "tb", "tib"], 40),
    ];
    let unit = 1u128 << choice(unit, &units)?;
    let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let part = number(fraction)?.checked_mul(unit)?.checked_div(scale)?;
    let bytes = number(whole)?.checked_mul(unit)?.checked_add(part)?;
    // A fraction with no unit is more likely a thousands separator than part of a byte.
    usize::try_from(bytes).ok().filter(|&bytes| bytes != 0 && (unit > 1 || fraction.is_empty()))
}

/// A signal that a program can catch and carry on from, by name or number.
pub fn signal(text: &[u8]) -> Option<c_int> {
    let names: [(&[&str], c_int); 9] = [
        (&["usr1", "sigusr1"], libc::SIGUSR1),
        (&["usr2", "sigusr2"], libc::SIGUSR2),
        (&["hup", "sighup"], libc::SIGHUP),
        (&["int", "sigint"], libc::SIGINT),
        (&["quit", "sigquit"], libc::SIGQUIT),
        (&["term", "sigterm"], libc::SIGTERM),
        (&["urg", "sigurg"], libc::SIGURG),
        (&["winch", "sigwinch"], libc::SIGWINCH),
        (&["pwr", "sigpwr"], libc::SIGPWR),
    ];
    let (digits, []) = split_digits(text) else { return choice(text, &names) };
    c_int::try_from(number(digits)?).ok().filter(|signal| {
        names.iter().any(|name| name.1 == *signal)
            || (libc::SIGRTMIN()..=libc::SIGRTMAX()).contains(signal)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for text in ["512M", "512MB", "512 MiB", "512m", "0.5g", ".5 GB", "524288k", "536870912"] {
            assert_eq!(size(text.as_bytes()), Some(512 << 20), "{text}");
        }
        assert_eq!(size(b"1.5g"), Some(3 << 29));
        let huge = "9".repeat(60);
        for text in [
            "",
            "M",
            ".",
            "0",
            "-1",
            "1,5g",
            "1.000",
            "12x",
            "1e6",
            "1 2",
            "5-m",
            "99999999999T",
            &huge,
        ] {
            assert_eq!(size(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn switches() {
        assert_eq!(["ON", "True", "yes", "1"].map(|text| switch(text.as_bytes())), [Some(true); 4]);
        assert_eq!(
            ["Off", "FALSE", "no", "0"].map(|text| switch(text.as_bytes())),
            [Some(false); 4]
        );
        assert_eq!(["2", "-1", "10", "maybe"].map(|text| switch(text.as_bytes())), [None; 4]);
    }

    #[test]
    fn signals() {
        assert_eq!(
            ["usr2", "SIGUSR2", "12"].map(|text| signal(text.as_bytes())),
            [Some(libc::SIGUSR2); 3]
        );
        assert_eq!(["KILL", "9", "11", "0", "999"].map(|text| signal(text.as_bytes())), [None; 5]);
    }
}
