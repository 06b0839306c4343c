//! `--log-file`, in the form of Valgrind's memcheck. CTest counts defects by that tool's phrases.

use super::finding::{Finding, Kind};

/// Marks each line as the tool's.
pub fn lines(pid: u32, text: &str) -> String {
    text.lines().map(|line| format!("=={pid}== {line}\n")).collect()
}

/// What memcheck would call `finding`, which is the run's `number`th.
pub fn phrase(finding: &Finding, number: usize) -> Option<String> {
    // All that is found later than the instruction was a write.
    let access = if finding.summary.starts_with("read ") { "read" } else { "write" };
    Some(match finding.kind {
        Kind::Leak => {
            let lost = finding.lost?.total();
            format!(
                "{} bytes in {} blocks are definitely lost in loss record {number} of {number} so far",
                lost.bytes, lost.blocks
            )
        }
        Kind::Overflow | Kind::Underflow | Kind::UseAfterFree | Kind::Corruption | Kind::Other => {
            format!("Invalid {access} of size 1 or more")
        }
        Kind::DoubleFree | Kind::BadFree => "Invalid free() / delete / delete[]".into(),
        Kind::Mismatch => "Mismatched free() / delete / delete []".into(),
        Kind::Crash => return None,
    })
}
