//! Names frames in generated code from the map that a running process keeps, in lines of `START SIZE NAME`.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
};

use crate::{files::profile::Place, symbols::Script};

const MOST_BYTES: u64 = 1 << 30;
const LONGEST_LINE: u64 = 1024;

/// The last line that covers an address names it, as in the library's own profiles.
pub fn name(places: &mut [Place], open: impl FnOnce() -> Option<File>) {
    let mut unnamed: Vec<_> = places.iter_mut().filter(|place| place.is_unnamed()).collect();
    let Some(file) = (!unnamed.is_empty()).then(open).flatten() else { return };
    unnamed.sort_unstable_by_key(|place| place.offset);
    let (mut reader, mut line) = (BufReader::new(file.take(MOST_BYTES)), Vec::new());
    while reader.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line).is_ok_and(|it| it != 0) {
        if line.pop_if(|last| *last == b'\n').is_some()
            || reader.skip_until(b'\n').is_ok_and(|it| it != 0)
        {
            apply(&String::from_utf8_lossy(&line), &mut unnamed);
        }
        line.clear();
    }
}

fn apply(line: &str, places: &mut [&mut Place]) -> Option<()> {
    let mut words = line.splitn(3, ' ');
    let mut number = || u64::from_str_radix(words.next()?.trim_start_matches("0x"), 16).ok();
    let (start, size) = (number()?, number()?);
    let below = |end| places.partition_point(|place| place.offset < end);
    let (covered, function) = (below(start)..below(start.checked_add(size)?), words.next()?);
    for place in &mut places[covered] {
        place.script = Some(Script { function: function.to_owned(), ..Script::default() });
    }
    Some(())
}
