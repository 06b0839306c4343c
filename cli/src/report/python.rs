//! Python keeps its small objects in pools that it maps itself, where no profile sees them.

use super::{account::Outside, breakdown::Part, findings::Findings};
use crate::units::Bytes;

/// An interpreter's code and stacks take up to about this much.
const ORDINARY: u64 = 16 << 20;

/// What to say if those pools can be most of the process.
pub fn pools(findings: &Findings) -> Option<String> {
    let breakdown = findings.fullest().filter(|_| is_python(findings))?;
    let rest = findings.outside.as_ref().map_or(ORDINARY, Outside::not_anonymous);
    let bytes = breakdown.get(Part::Other).saturating_sub(rest);
    (bytes > breakdown.total() / 2).then(|| {
        format!(
            "Most of it, {}, is in mappings such as Python's own pools for small objects. Run it \
             with PYTHONMALLOC=malloc, and the profile names the functions that made them.",
            Bytes(bytes)
        )
    })
}

fn is_python(Findings { process, .. }: &Findings) -> bool {
    let modules = process.profiles.iter().flat_map(|profile| &profile.modules);
    let mut names = modules.map(|module| module.file_name()).chain([process.origin.name()]);
    names.any(|name| name.trim_start_matches("lib").starts_with("python"))
}
