//! The names that a runtime gives its generated code, in lines of `START SIZE NAME`.

use crate::inspect::family;
use crate::inspect::pages::{List, Pages, append};
use crate::os::file::{self, Fd, Status};
use crate::os::task;
use core::ffi::CStr;
use core::ops::Range;
use std::io::Write;

/// A file's time can lag.
const CLOCK_ERROR_NS: u64 = 1_000_000_000;

/// An address in generated code.
pub struct Unnamed {
    pub address: usize,
    pub id: usize,
    /// In the texts that [`name_all`] returns. Empty if the map does not have it.
    pub name: Range<usize>,
}

/// Sorts `places`, and names each by the last line that covers it.
pub fn name_all(places: &mut [Unnamed]) -> List<u8> {
    let (mut texts, mut path) = (List::new_in(Pages), [0; 32]);
    let _ = write!(&mut path[..], "/tmp/perf-{}.map", task::process_id());
    let path = CStr::from_bytes_until_nul(&path).unwrap_or_default();
    // Anyone can write there, and an older one is of another process that had this id.
    let is_ours = |it: Status| {
        it.is_plain
            && [0, task::user_id()].contains(&it.owner)
            && it.modified_ns + CLOCK_ERROR_NS > family::start_time_ns()
    };
    if !places.is_empty()
        && let Ok(map) = Fd::open(path, libc::O_RDONLY | libc::O_NOFOLLOW | libc::O_NONBLOCK)
    {
        if map.status().is_some_and(is_ours) {
            places.sort_unstable_by_key(|place| place.address);
            file::read_records(map, b'\n', &mut [0; 1024], |it| _ = apply(it, places, &mut texts));
        }
        // Nothing was written, so nothing can be lost.
        let _ = map.close();
    }
    texts
}

fn apply(line: &[u8], places: &mut [Unnamed], texts: &mut List<u8>) -> Option<()> {
    let mut words = line.splitn(3, |&byte| byte == b' ');
    let mut number = || {
        let digits = str::from_utf8(words.next()?).ok()?;
        usize::from_str_radix(digits.strip_prefix("0x").unwrap_or(digits), 16).ok()
    };
    let (start, size) = (number()?, number()?);
    let below = |end: usize| places.partition_point(|place| place.address < end);
    let covered =
        Some(below(start)..below(start.checked_add(size)?)).filter(|it| !it.is_empty())?;
    let name = append(texts, words.next()?)?;
    places.get_mut(covered)?.iter_mut().for_each(|place| place.name = name.clone());
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_whole_line_that_covers_an_address_names_it() {
        let mut places =
            [0xff, 0x100, 0x11f, 0x120].map(|address| Unnamed { address, id: 0, name: 0..0 });
        let mut texts = List::new_in(Pages);
        for line in
            ["100 20 old", "0x110 0x10 JS:*f a b.js:1:2", "100", "100 5", "f0 ffffffffffffffff x"]
        {
            apply(line.as_bytes(), &mut places, &mut texts);
        }
        let names = places.map(|place| str::from_utf8(&texts[place.name]).unwrap());
        assert_eq!(names, ["", "old", "JS:*f a b.js:1:2", ""]);
    }
}
