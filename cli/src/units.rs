//! Figures as people read and type them.

use std::{
    fmt::{self, Display},
    os::unix::process::ExitStatusExt,
    process::ExitStatus,
    str::FromStr,
    time::{Duration, SystemTime},
};

/// Shows as `512 B` or `1.5 MiB`.
#[derive(Clone, Copy)]
pub struct Bytes(pub u64);

impl Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let (mut value, mut power) = (self.0 as f64, 0);
        // What would be rounded to 1024.0 belongs to the next unit.
        while value >= 1023.95 {
            (value, power) = (value / 1024.0, power + 1);
        }
        let decimals = usize::from(power > 0);
        f.pad(&format!("{value:.decimals$} {}", UNITS[power]))
    }
}

/// Reads sizes as the library's variables do: `4096`, `64k`, `1.5 GiB`, `512Mi`.
impl FromStr for Bytes {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase();
        let digits = text.trim_end_matches(char::is_alphabetic);
        let power = match &text.as_bytes()[digits.len()..] {
            b"" | b"b" => Some(0),
            [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] => {
                (1..).zip(b"kmgt").find_map(|(power, known)| (known == prefix).then_some(power))
            }
            _ => None,
        };
        let number = digits.trim().parse::<f64>().ok().filter(|number| *number >= 0.0);
        let bytes = number.zip(power).map(|(number, power)| number * 1024_f64.powi(power));
        bytes.map(|bytes| Self(bytes as u64)).ok_or("expected a size such as 0, 64k, 10M or 1.5GiB")
    }
}

/// Shows as `1,234,567`.
#[derive(Clone, Copy)]
pub struct Count(pub u64);

impl Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            0..1000 => self.0.fmt(f),
            n => f.pad(&format!("{},{:03}", Count(n / 1000), n % 1000)),
        }
    }
}

/// A part and its whole. Shows as `42%`, and as `0%` or `100%` only if that is exact.
/// With `#` it shows as `42.3%`.
#[derive(Clone, Copy)]
pub struct Share(pub u64, pub u64);

impl Share {
    pub fn percent(self) -> f64 {
        100.0 * self.0 as f64 / self.1.max(1) as f64
    }
}

impl Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.percent().round() {
            _ if f.alternate() => f.pad(&format!("{:.1}%", self.percent())),
            0.0 if self.0 > 0 => f.pad("<1%"),
            100.0 if self.0 < self.1 => f.pad(">99%"),
            percent => f.pad(&format!("{percent}%")),
        }
    }
}

/// A length of time. Shows as `250 ms`, `1.5 s`, `4 min 10 s` or `2 d 3 h`.
#[derive(Clone, Copy)]
pub struct Seconds(pub f64);

impl Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const UNITS: [(u64, &str); 4] = [(86_400, "d"), (3600, "h"), (60, "min"), (1, "s")];
        let (seconds, whole) = (self.0.max(0.0), self.0.round() as u64);
        match UNITS.windows(2).find(|pair| whole >= pair[0].0) {
            Some(&[(large, large_name), (small, small_name)]) => {
                write!(f, "{} {large_name}", whole / large)?;
                match whole % large / small {
                    0 => Ok(()),
                    rest => write!(f, " {rest} {small_name}"),
                }
            }
            _ if seconds < 0.9995 && seconds > 0.0 => write!(f, "{:.0} ms", seconds * 1000.0),
            _ => write!(f, "{} s", (seconds * 10.0).round() / 10.0),
        }
    }
}

/// Seconds since 1970. Shows as `2026-03-01 14:05:09 UTC`.
#[derive(Clone, Copy)]
pub struct Date(pub f64);

impl Date {
    /// Whether it lies between 1970 and the last year with four digits.
    pub fn is_possible(self) -> bool {
        (0.0..253e9).contains(&self.0)
    }

    /// `None` if it is still to come, by this machine's clock.
    pub fn age(self) -> Option<Seconds> {
        Some(Seconds(self.system_time()?.elapsed().ok()?.as_secs() as f64))
    }

    fn system_time(self) -> Option<SystemTime> {
        self.is_possible().then(|| SystemTime::UNIX_EPOCH + Duration::from_secs_f64(self.0))
    }
}

impl Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some(time) = self.system_time() else { return f.write_str("an unknown time") };
        let text = humantime::format_rfc3339_seconds(time).to_string();
        f.write_str(&text.replace('T', " ").replace('Z', " UTC"))
    }
}

/// Shows as `SIGKILL`, or without a name as `signal 40`.
#[derive(Clone, Copy)]
pub struct Signal(pub i32);

impl Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        // std spells it `signal: 9 (SIGKILL)`.
        let text = ExitStatus::from_raw(self.0).to_string();
        match text.split(['(', ')']).find(|part| part.starts_with("SIG")) {
            Some(name) => f.write_str(name),
            None => write!(f, "signal {}", self.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_read_naturally() {
        let bytes = [0, 1023, 1024, 3 << 19, u64::MAX].map(|n| Bytes(n).to_string());
        assert_eq!(bytes, ["0 B", "1023 B", "1.0 KiB", "1.5 MiB", "16.0 EiB"]);
        let counts = [0, 999, 1000, 12_003_045].map(|n| Count(n).to_string());
        assert_eq!(counts, ["0", "999", "1,000", "12,003,045"]);
        let shares = [0, 1, 420, 999, 1000].map(|n| Share(n, 1000).to_string());
        assert_eq!(shares, ["0%", "<1%", "42%", ">99%", "100%"]);
        assert_eq!(Date(1_772_373_909.5).to_string(), "2026-03-01 14:05:09 UTC");
    }

    #[test]
    fn rounding_carries_into_the_next_unit() {
        let bytes = [(1 << 20) - 52, (1 << 20) - 51, (1 << 30) - 1].map(|n| Bytes(n).to_string());
        assert_eq!(bytes, ["1023.9 KiB", "1.0 MiB", "1.0 GiB"]);
        let times = [0.0, 0.25, 0.9999, 1.54, 59.97, 250.0, 183_600.0];
        assert_eq!(
            times.map(|it| Seconds(it).to_string()),
            ["0 s", "250 ms", "1 s", "1.5 s", "1 min", "4 min 10 s", "2 d 3 h"]
        );
    }

    #[test]
    fn sizes_are_read_as_people_type_them() {
        let read = |text: &str| text.parse::<Bytes>().ok().map(|bytes| bytes.0);
        for text in ["524288", "512k", "512 KB", " 512KiB", "512Ki", "0.5M"] {
            assert_eq!(read(text), Some(512 << 10), "{text}");
        }
        for text in ["", "M", "-1", "10x", "1,000", "nan", "inf", "5 mbit"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
