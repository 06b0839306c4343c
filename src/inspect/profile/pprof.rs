//! Writes the samples as pprof's `profile.proto`. See docs/formats.md.

use super::sites::Sites;
use crate::inspect::encode::{Encode, Length};
use crate::inspect::{Moment, family, program_name};
use crate::os::{clock, task};
use crate::output::{Seconds, Text};
use core::fmt;

/// The first string after the empty one, and so always at the start of the file.
const SIGNATURE: &[u8] = b"mymalloc profile 1";
/// pprof hides these frames and all that they call.
const ALLOCATOR_FRAMES: &[u8] = b"<?mymalloc::.*|[mc]alloc|realloc|reallocarray|posix_memalign|\
    aligned_alloc|memalign|p?valloc|operator new.*";
const SAMPLE_TYPES: [(&str, &str); 4] = [
    ("alloc_objects", "count"),
    ("alloc_space", "bytes"),
    ("inuse_objects", "count"),
    ("inuse_space", "bytes"),
];

/// The fields of the `Profile` message.
#[derive(Clone, Copy)]
enum Field {
    SampleType = 1,
    Sample = 2,
    Mapping = 3,
    Location = 4,
    String = 6,
    DropFrames = 7,
    Time = 9,
    PeriodType = 11,
    Period = 12,
    Comment = 13,
}

fn number_field(out: &mut dyn Encode, field: usize, value: usize) {
    out.numbers(&[field << 3, value]);
}

/// A string, a packed list or a message. `contents` runs twice, first for its length.
fn sized_field(out: &mut dyn Encode, field: usize, contents: impl Fn(&mut dyn Encode)) {
    let mut length = Length(0);
    contents(&mut length);
    out.numbers(&[field << 3 | 2, length.0]);
    contents(out);
}

struct Letters<'a>(&'a mut dyn Encode);

impl fmt::Write for Letters<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.bytes(text.as_bytes());
        Ok(())
    }
}

struct Writer<'a> {
    out: &'a mut dyn Encode,
    strings: usize,
}

impl Writer<'_> {
    fn number(&mut self, field: Field, value: usize) {
        number_field(self.out, field as usize, value);
    }

    /// A message whose fields 1, 2, ... are these numbers.
    fn message(&mut self, field: Field, values: &[usize]) {
        sized_field(self.out, field as usize, |out| {
            (1..).zip(values).for_each(|(field, &value)| number_field(out, field, value));
        });
    }

    /// Adds to the string table, and returns the index.
    fn string_from(&mut self, contents: impl Fn(&mut dyn Encode)) -> usize {
        sized_field(self.out, Field::String as usize, contents);
        self.strings += 1;
        self.strings - 1
    }

    fn string(&mut self, text: &[u8]) -> usize {
        self.string_from(|out| out.bytes(text))
    }

    fn hex_string(&mut self, bytes: &[u8]) -> usize {
        let digit = |value: u8| b"0123456789abcdef"[usize::from(value & 0xf)];
        self.string_from(|out| bytes.iter().for_each(|&b| out.bytes(&[digit(b >> 4), digit(b)])))
    }

    fn text_field(&mut self, field: Field, text: &[u8]) {
        let index = self.string(text);
        self.number(field, index);
    }

    fn comment(&mut self, text: fmt::Arguments) {
        let index = self.string_from(|out| fmt::write(&mut Letters(out), text).unwrap_or(()));
        self.number(Field::Comment, index);
    }

    fn value_type(&mut self, field: Field, (name, unit): (&str, &str)) {
        let strings = [self.string(name.as_bytes()), self.string(unit.as_bytes())];
        self.message(field, &strings);
    }
}

pub fn write(out: &mut dyn Encode, sites: &Sites, interval: usize, moment: Moment) {
    let mut writer = Writer { out, strings: 0 };
    writer.string(b"");
    writer.text_field(Field::Comment, SIGNATURE);
    let name = match moment {
        Moment::Request => "on request",
        Moment::Exit => "at exit",
        Moment::Peak => "near the peak",
        Moment::Signal => "on a signal",
        Moment::Periodic => "periodic",
    };
    writer.text_field(Field::Comment, name.as_bytes());
    writer.comment(format_args!("pid {}", task::process_id()));
    writer.comment(format_args!("start_time {}", Seconds(family::start_time_ns())));
    writer.comment(format_args!("program {}", Text(program_name())));
    writer.comment(format_args!("peak_time {}", Seconds(sites.peak_time_ns())));
    writer.number(Field::Time, clock::unix_ns() as usize);
    writer.text_field(Field::DropFrames, ALLOCATOR_FRAMES);
    for sample_type in SAMPLE_TYPES {
        writer.value_type(Field::SampleType, sample_type);
    }
    for (id, module) in (1..).zip(sites.modules.all()) {
        let path = writer.string(sites.modules.path(module));
        let build_id = writer.hex_string(sites.modules.build_id(module));
        let (start, end) = (module.addresses.start, module.addresses.end);
        writer.message(Field::Mapping, &[id, start, end, module.file_offset, path, build_id]);
    }
    // A location's id is its address.
    for (&address, module) in &sites.locations {
        writer.message(Field::Location, &[address, module.map_or(0, |index| index + 1), address]);
    }
    let labels = [("peak_objects", "count"), ("peak_bytes", "bytes")]
        .map(|(key, unit)| (writer.string(key.as_bytes()), writer.string(unit.as_bytes())));
    for (site, peak, stack) in sites.iter() {
        let live = if moment == Moment::Peak { peak } else { site.live };
        let values = [site.total.blocks(), site.total.bytes, live.blocks(), live.bytes];
        sized_field(writer.out, Field::Sample as usize, |out| {
            sized_field(out, 1, |out| out.numbers(stack));
            sized_field(out, 2, |out| out.numbers(&values));
            for ((key, unit), value) in labels.into_iter().zip([peak.blocks(), peak.bytes]) {
                sized_field(out, 3, |out| out.numbers(&[1 << 3, key, 3 << 3, value, 4 << 3, unit]));
            }
        });
    }
    writer.value_type(Field::PeriodType, ("space", "bytes"));
    // Last, so that a reader can tell a whole file from a truncated one.
    writer.number(Field::Period, interval);
}
