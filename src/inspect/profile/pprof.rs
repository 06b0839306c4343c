//! Writes the samples as pprof's `profile.proto`. See docs/formats.md.

use super::frame::{Frame, Kind};
use super::modules::Modules;
use super::perf_map::{self, Unnamed};
use super::samples::Form;
use super::scripts::function_at;
use super::table::Row;
use crate::inspect::encode::{Encode, Length};
use crate::inspect::identity::program_name;
use crate::inspect::pages::{List, Map, Pages};
use crate::inspect::{Ending, Moment, family};
use crate::options::options;
use crate::os::{clock, task};
use crate::output::{Seconds, Text};
use core::fmt;

/// The first string after the empty one, and so always at the start of the file.
const SIGNATURE: &[u8] = b"mymalloc profile 1";
/// pprof hides these frames and all that they call.
const ALLOCATOR_FRAMES: &[u8] = b"<?mymalloc::.*|[mc]alloc|realloc|reallocarray|posix_memalign|\
    aligned_alloc|memalign|p?valloc|operator new.*";
/// The function of the frame that stands for those which a deep stack leaves out.
const GAP: &[u8] = b"...";
const SAMPLE_TYPES: [(&str, &str); 4] = [
    ("alloc_objects", "count"),
    ("alloc_space", "bytes"),
    ("inuse_objects", "count"),
    ("inuse_space", "bytes"),
];
const LABELS: [(&str, &str); 7] = [
    ("peak_objects", "count"),
    ("peak_bytes", "bytes"),
    ("inherited_objects", "count"),
    ("inherited_bytes", "bytes"),
    ("peak_inherited_objects", "count"),
    ("peak_inherited_bytes", "bytes"),
    ("folded", "count"),
];
/// The labels after these are left out where they are 0.
const LABELS_OF_ALL: usize = 2;

/// The fields of the `Profile` message.
#[derive(Clone, Copy)]
enum Field {
    SampleType = 1,
    Sample = 2,
    Mapping = 3,
    Location = 4,
    Function = 5,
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

pub struct Writer<'a> {
    out: &'a mut dyn Encode,
    strings: usize,
    /// The index of the first label's key. Units and further keys follow in turn.
    first_label: usize,
    /// The id of each frame that a sample has.
    locations: Map<Frame, usize>,
    is_of_peak: bool,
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

impl<'a> Writer<'a> {
    pub fn begin(
        out: &'a mut dyn Encode,
        moment: Moment,
        ending: Option<Ending>,
        peak_time_ns: u64,
    ) -> Self {
        let (locations, is_of_peak) = (Map::default(), moment == Moment::Peak);
        let mut writer = Self { out, strings: 0, first_label: 0, locations, is_of_peak };
        writer.string(b"");
        writer.text_field(Field::Comment, SIGNATURE);
        let name = match moment {
            Moment::Request => "on request",
            Moment::Exit if ending == Some(Ending::Exec) => "before exec",
            Moment::Exit => "at exit",
            Moment::Peak => "near the peak",
            Moment::Signal => "on a signal",
            Moment::Periodic => "periodic",
        };
        writer.text_field(Field::Comment, name.as_bytes());
        writer.describe_process(ending, peak_time_ns);
        writer.number(Field::Time, clock::unix_ns() as usize);
        writer.text_field(Field::DropFrames, ALLOCATOR_FRAMES);
        for sample_type in SAMPLE_TYPES {
            writer.value_type(Field::SampleType, sample_type);
        }
        writer.first_label = writer.strings;
        for text in LABELS.into_iter().flat_map(|(key, unit)| [key, unit]) {
            writer.string(text.as_bytes());
        }
        writer
    }

    fn describe_process(&mut self, ending: Option<Ending>, peak_time_ns: u64) {
        self.comment(format_args!("pid {}", task::process_id()));
        self.comment(format_args!("start_time {}", Seconds(family::start_time_ns())));
        self.comment(format_args!("program {}", Text(program_name())));
        self.comment(format_args!("peak_time {}", Seconds(peak_time_ns)));
        let (founder, start_ns) = family::founder();
        self.comment(format_args!("family {founder} {}", Seconds(start_ns)));
        self.comment(format_args!("generation {}", family::generation()));
        if let Some(ms) = options().interval_ms() {
            self.comment(format_args!("report_interval {}.{:03}", ms / 1000, ms % 1000));
        }
        match ending {
            None => {}
            Some(Ending::Exit | Ending::Immediate) => self.comment(format_args!("ending exit")),
            Some(Ending::Exec) => self.comment(format_args!("ending exec")),
            Some(Ending::Signal(number)) => self.comment(format_args!("ending signal {number}")),
        }
    }

    /// `None` if memory has run out.
    pub fn sample(&mut self, Row { stack, site, .. }: &Row, form: Form) -> Option<()> {
        let (peak, total) = (site.at_peak, site.total);
        // A forked child has all of its parent's stacks.
        if total.bytes == 0 && peak.all.bytes == 0 {
            return Some(());
        }
        self.locations.try_reserve(stack.frames().len()).ok()?;
        for &frame in stack.frames() {
            let id = self.locations.len() + 1;
            self.locations.entry(frame).or_insert(id);
        }
        let live = if self.is_of_peak { peak } else { site.live };
        let values = [total.blocks(), total.bytes, live.all.blocks(), live.all.bytes];
        let amounts = [peak.all, live.inherited, peak.inherited].map(|it| [it.blocks(), it.bytes]);
        let labels = amounts.into_iter().flatten().chain([usize::from(form == Form::Folded)]);
        let labels = labels.enumerate().filter(|&(index, it)| index < LABELS_OF_ALL || it != 0);
        let ids = stack.frames().iter().filter_map(|frame| self.locations.get(frame));
        sized_field(self.out, Field::Sample as usize, |out| {
            sized_field(out, 1, |out| ids.clone().for_each(|&id| out.number(id)));
            sized_field(out, 2, |out| out.numbers(&values));
            for (index, value) in labels.clone() {
                let key = self.first_label + 2 * index;
                let fields = [1 << 3, key, 3 << 3, value, 4 << 3, key + 1];
                sized_field(out, 3, |out| out.numbers(&fields));
            }
        });
        Some(())
    }

    /// A location that brings its name. A function has the id of the first location in it.
    fn named_location(&mut self, id: usize, address: usize, function: usize, line: usize) {
        sized_field(self.out, Field::Location as usize, |out| {
            out.numbers(&[1 << 3, id, 3 << 3, address]);
            sized_field(out, 4, |out| out.numbers(&[1 << 3, function, 2 << 3, line]));
        });
    }

    fn function(&mut self, id: usize, [name, file]: [&[u8]; 2]) -> usize {
        let (name, file) = (self.string(name), self.string(file));
        self.message(Field::Function, &[id, name, 0, file]);
        id
    }

    fn all_locations(&mut self, script_names: &[u8]) -> Option<()> {
        let (mut functions, mut generated) = (Map::default(), List::new_in(Pages));
        for (frame, id) in core::mem::take(&mut self.locations) {
            match frame.kind() {
                Kind::Native { address, module: Some(index) } => {
                    self.message(Field::Location, &[id, index + 1, address]);
                }
                Kind::Native { address, module: None } => {
                    generated.try_reserve(1).ok()?;
                    generated.push(Unnamed { address, id, name: 0..0 });
                }
                Kind::Script { function, line } => {
                    functions.try_reserve(1).ok()?;
                    let write = || self.function(id, function_at(script_names, function));
                    let function = *functions.entry(function).or_insert_with(write);
                    self.named_location(id, 0, function, line);
                }
                Kind::Gap => {
                    self.function(id, [GAP, b""]);
                    self.named_location(id, 0, id, 0);
                }
            }
        }
        let names = perf_map::name_all(&mut generated);
        for Unnamed { address, id, name } in generated {
            if name.is_empty() {
                self.message(Field::Location, &[id, 0, address]);
            } else {
                self.function(id, [names.get(name)?, b""]);
                self.named_location(id, address, id, 0);
            }
        }
        Some(())
    }

    /// `None` if memory has run out.
    pub fn end(mut self, modules: &Modules, script_names: &[u8], interval: usize) -> Option<()> {
        self.all_locations(script_names)?;
        for (id, module) in (1..).zip(modules.all()) {
            let path = self.string(modules.path(module));
            let build_id = self.hex_string(modules.build_id(module));
            let (start, end) = (module.addresses.start, module.addresses.end);
            self.message(Field::Mapping, &[id, start, end, module.file_offset, path, build_id]);
        }
        self.value_type(Field::PeriodType, ("space", "bytes"));
        // Last, so that a reader can tell a whole file from a truncated one.
        self.number(Field::Period, interval);
        Some(())
    }
}
