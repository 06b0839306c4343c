//! Values as people type them.

use crate::output::Text;
use core::ffi::c_int;

/// The start of a value, for a complaint.
pub fn brief(text: &[u8]) -> Text<'_> {
    Text(text.get(..80).unwrap_or(text))
}

/// A value without the spaces and quotes round it, which `docker --env-file` leaves there.
pub fn unquoted(mut text: &[u8]) -> &[u8] {
    while let [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] = text.trim_ascii() {
        text = inner;
    }
    text.trim_ascii()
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

pub const YES: &[&str] = &["1", "on", "true", "yes", "y", "t", "enable", "enabled"];
pub const NO: &[&str] =
    &["0", "off", "false", "no", "n", "f", "disable", "disabled", "none", "never"];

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

/// Units count in 1,024s however they are spelled.
const BYTES: &[(&[&str], u128)] = &[
    (&["", "b", "byte", "bytes"], 1),
    (&["k", "kb", "ki", "kib"], 1 << 10),
    (&["m", "mb", "mi", "mib"], 1 << 20),
    (&["g", "gb", "gi", "gib"], 1 << 30),
    (&["t", "tb", "ti", "tib"], 1 << 40),
];

/// A decimal number times its unit.
fn quantity(text: &[u8], units: &[(&[&str], u128)]) -> Option<u128> {
    let (whole, rest) = split_digits(text);
    let (fraction, unit) = rest.strip_prefix(b".").map_or((&[][..], rest), split_digits);
    let unit = choice(unit, units).filter(|_| !whole.is_empty() || !fraction.is_empty())?;
    // A fraction of the smallest unit is more likely a thousands separator.
    (unit > 1 || fraction.is_empty()).then_some(())?;
    let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let part = number(fraction)?.checked_mul(unit)?.checked_div(scale)?;
    number(whole)?.checked_mul(unit)?.checked_add(part)
}

/// A number of bytes above zero.
pub fn size(text: &[u8]) -> Option<usize> {
    usize::try_from(quantity(text, BYTES)?).ok().filter(|&bytes| bytes != 0)
}

/// A size, or `None` inside for one of the ways to say that there is no limit.
pub fn limit(text: &[u8]) -> Option<Option<usize>> {
    const UNLIMITED: &[&str] = &["unlimited", "infinity", "inf", "max"];
    match quantity(text, BYTES) {
        Some(0) if text.iter().all(|byte| !matches!(byte, b'1'..=b'9')) => Some(None),
        _ => choice(text, &[(NO, None), (UNLIMITED, None)]).or_else(|| size(text).map(Some)),
    }
}

/// A percentage of `whole`, above 0 and up to 100. A unit file has to double the sign.
pub fn share(text: &[u8], whole: impl FnOnce() -> Option<usize>) -> Option<usize> {
    const PERCENT: u128 = 1_000_000;
    let parts = quantity(text, &[(&["%", "%%", "percent", "pct"], PERCENT)])?;
    (1..=100 * PERCENT).contains(&parts).then_some(())?;
    Some((whole()? as u128 * parts / (100 * PERCENT)).max(1) as usize)
}

/// Milliseconds, from a time span as systemd or Go writes it. A bare number is seconds.
pub fn duration(mut text: &[u8]) -> Option<u64> {
    const UNITS: &[(&[&str], u128)] = &[
        (&["ms", "msec", "millisecond", "milliseconds"], 1),
        (&["", "s", "sec", "secs", "second", "seconds"], 1000),
        (&["m", "min", "mins", "minute", "minutes"], 60_000),
        (&["h", "hr", "hour", "hours"], 3_600_000),
        (&["d", "day", "days"], 86_400_000),
    ];
    let is_numeral = |byte: &&u8| byte.is_ascii_digit() || **byte == b'.';
    let mut sum = 0u64;
    while !text.is_empty() {
        let numerals = text.iter().take_while(is_numeral).count();
        let letters = text.iter().skip(numerals).take_while(|byte| !is_numeral(byte)).count();
        let (term, rest) = text.split_at_checked(numerals + letters)?;
        (rest.is_empty() || term.iter().any(u8::is_ascii_alphabetic)).then_some(())?;
        sum = sum.checked_add(quantity(term, UNITS)?.try_into().ok()?)?;
        text = rest;
    }
    // Far beyond any use, and far from overflow.
    Some(sum).filter(|&sum| sum < 1 << 48)
}

/// `RTMIN`, `RTMIN+1`, `SIGRTMAX-2` and the like.
fn real_time_signal(text: &[u8]) -> Option<c_int> {
    let sign = text.iter().position(|byte| b"+-".contains(byte));
    let (name, offset) = text.split_at_checked(sign.unwrap_or(text.len()))?;
    let (first, last) = (libc::SIGRTMIN(), libc::SIGRTMAX());
    let base = choice(name, &[(&["rtmin", "sigrtmin"], first), (&["rtmax", "sigrtmax"], last)])?;
    let offset = if offset.is_empty() { 0 } else { str::from_utf8(offset).ok()?.parse().ok()? };
    base.checked_add(offset).filter(|signal| (first..=last).contains(signal))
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
    let (digits, []) = split_digits(text) else {
        return choice(text, &names).or_else(|| real_time_signal(text));
    };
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
    fn limits() {
        assert_eq!(["512Mi", "0.5Gi"].map(|it| limit(it.as_bytes())), [Some(Some(512 << 20)); 2]);
        for text in ["none", "Unlimited", "infinity", "max", "off", "0", "0M"] {
            assert_eq!(limit(text.as_bytes()), Some(None), "{text}");
        }
        assert_eq!(["-1", "M", "0.0001k"].map(|text| limit(text.as_bytes())), [None; 3]);
    }

    #[test]
    fn shares() {
        let of_1000 = |text: &str| share(text.as_bytes(), || Some(1000));
        assert_eq!(["80%", "80 %", "80%%", "80.0 Percent"].map(of_1000), [Some(800); 4]);
        assert_eq!(["12.5%", ".5%", "100%"].map(of_1000), [125, 5, 1000].map(Some));
        assert_eq!(["0%", "100.1%", "-5%", "%", "80", "8%0", "80%M"].map(of_1000), [None; 7]);
    }

    #[test]
    fn durations() {
        for text in ["90", "90s", "1.5m", "1m30s", "1 min 30 sec", "90000MS", "0.025h"] {
            assert_eq!(duration(text.as_bytes()), Some(90_000), "{text}");
        }
        for text in ["s", "-1", "1 2", "10 parsecs", "1..2s", "1,5s", "99999999999999d"] {
            assert_eq!(duration(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn only_matching_quotes_go() {
        for (text, bare) in [(" \"' a '\" ", "a"), ("''", ""), ("'a\"", "'a\""), ("'", "'")] {
            assert_eq!(unquoted(text.as_bytes()), bare.as_bytes());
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
        let (first, last) = (libc::SIGRTMIN(), libc::SIGRTMAX());
        assert_eq!(
            ["rtmin", "RTMIN+1", "SIGRTMAX-2", "RTMIN-1", "RTMAX+1", "RTMIN+"]
                .map(|text| signal(text.as_bytes())),
            [Some(first), Some(first + 1), Some(last - 2), None, None, None]
        );
        assert_eq!(["KILL", "9", "11", "0", "999"].map(|text| signal(text.as_bytes())), [None; 5]);
    }
}
