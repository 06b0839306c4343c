//! Figures as people read them.

use std::fmt::{self, Display};

/// Shows as `512 B` or `1.5 MiB`.
#[derive(Clone, Copy)]
pub struct Bytes(pub u64);

impl Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let power = self.0.checked_ilog(1024).unwrap_or(0);
        let value = self.0 as f64 / 1024_u64.pow(power) as f64;
        let decimals = usize::from(power > 0);
        f.pad(&format!("{value:.decimals$} {}", UNITS[power as usize]))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_read_naturally() {
        let bytes = [0, 1023, 1024, 3 << 19, u64::MAX].map(|n| Bytes(n).to_string());
        assert_eq!(bytes, ["0 B", "1023 B", "1.0 KiB", "1.5 MiB", "16.0 EiB"]);
        let counts = [0, 999, 1000, 12_003_045].map(|n| Count(n).to_string());
        assert_eq!(counts, ["0", "999", "1,000", "12,003,045"]);
    }
}
