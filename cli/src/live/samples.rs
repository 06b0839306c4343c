//! The profiler's samples, read from its tables without its lock.

use std::{collections::HashMap, ops::Range};

use anyhow::{Context, Result};
use goblin::elf::note::NT_GNU_BUILD_ID;

use super::{
    elf,
    layout::{Address, Profiler},
    modules::Module,
    perf_map,
    target::{ADDRESS_LIMIT, Target, field, words},
};
use crate::{
    files::profile::{Amount, Place, Profile, Stack},
    symbols::{self, GAP, Script, Symbols},
};

/// A list may move while it is being read.
const ATTEMPTS: usize = 5;
/// These bound the work that damaged data can cause, and keep all sums from overflow.
const MOST_ROWS: u64 = 1 << 15;
const MOST_MODULES: u64 = 1 << 13;
const LONGEST_TEXT: u64 = 4096;
const MOST_NAME_BYTES: u64 = 1 << 24;
const LARGEST_FIGURE: u64 = 1 << 47;
const LARGEST_SUM: u64 = 1 << 60;
/// A program's own profile that began later than this many seconds has missed its start.
const LATE: f64 = 1.0;

pub struct Samples {
    pub profile: Profile,
    /// For the address of each sampled block that is live, an index into the profile's stacks.
    #[allow(dead_code)]
    pub blocks: HashMap<u64, usize>,
    /// When sampling ends, in nanoseconds since 1970, if a command asked for it.
    pub until_ns: Option<u64>,
    /// If not, frees go unseen, and a block's address may be another's by now.
    pub is_on: bool,
    /// Where the largest tables lie.
    pub(super) tables: Vec<Range<u64>>,
    /// For each of the profile's modules, an index into the target's, if it is still loaded.
    loaded: Vec<Option<usize>>,
}

impl Samples {
    /// `None` if it has never taken any.
    pub(super) fn read(
        target: &dyn Target,
        modules: &[Module],
        layout: &Profiler,
    ) -> Result<Option<Self>> {
        let reader = Reader { target, modules, layout };
        let attempt = |_| match reader.word(layout.profile_since_ns)? {
            0 => Some(None),
            since => {
                let samples = reader.samples(since)?;
                (reader.word(layout.profile_since_ns)? == since).then_some(Some(samples))
            }
        };
        (0..ATTEMPTS).find_map(attempt).context("its profile is damaged")
    }

    /// Lets `symbols` use the very files that are mapped, which may lie in a container.
    pub(super) fn offer_files(&self, target: &dyn Target, all: &[Module], symbols: &mut Symbols) {
        for (module, index) in self.profile.modules.iter().zip(&self.loaded) {
            symbols.offer(module, || target.open(&all[(*index)?].mapping).ok());
        }
    }
}

/// The module and the offset of a frame that carries its module's number, as the profiler's do.
pub fn place_of(
    target: &dyn Target,
    modules: &[Module],
    layout: &Profiler,
    frame: u64,
) -> Option<(symbols::Module, u64)> {
    let mut profile = Profile::empty(target.identity().origin.clone(), 1);
    Reader { target, modules, layout }.add_places(&mut profile, [(frame, 0)].into())?;
    let Place { module, offset, .. } = profile.places.pop()?;
    Some((profile.modules.swap_remove(module?), offset))
}

struct Reader<'a> {
    target: &'a dyn Target,
    modules: &'a [Module],
    layout: &'a Profiler,
}

/// A site's figures are brought up to these when it is next used.
struct Epoch {
    peak: u64,
    generation: u32,
}

fn word(bytes: &[u8], offset: impl Into<u64>) -> Option<u64> {
    field(bytes, offset.into()).map(u64::from_ne_bytes)
}

fn part(bytes: &[u8], offset: u16) -> Option<&[u8]> {
    bytes.get(offset.into()..)
}

fn script(names: &[u8], frame: u64, line_bits: u8) -> Option<Script> {
    let start = frame.checked_shr(line_bits.into())?;
    let rest = names.get(start as usize..)?;
    let mut texts = rest[..rest.len().min(LONGEST_TEXT as usize)].split(|&byte| byte == 0);
    let mut text = || Some(String::from_utf8_lossy(texts.next()?).into_owned());
    Some(Script { function: text()?, file: text()?, line: frame ^ (start << line_bits) })
}

fn seconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / 1e9
}

impl Reader<'_> {
    fn word(&self, at: Address) -> Option<u64> {
        self.target.word(at.0).ok()
    }

    fn bytes(&self, start: u64, length: u64) -> Option<Vec<u8>> {
        (length <= self.target.size() && start < ADDRESS_LIMIT).then_some(())?;
        // A false length takes no more memory than there is to read.
        let mut bytes = Vec::new();
        while let done = bytes.len()
            && (done as u64) < length
        {
            bytes.resize(length.min(done as u64 + (1 << 20)) as usize, 0);
            self.target.read(start + done as u64, &mut bytes[done..]).ok()?;
        }
        Some(bytes)
    }

    /// Its address and its length. The library writes the length last.
    fn list(&self, at: Address, most: u64) -> Option<(u64, u64)> {
        let length = self.word(Address(at.0 + 8)).filter(|&it| it <= most)?;
        Some((self.word(at)?, length))
    }

    fn entries(&self, at: Address, most: u64, stride: u16) -> Option<(u64, Vec<u8>)> {
        let (start, length) = self.list(at, most)?;
        let bytes = self.bytes(start, length * u64::from(stride))?;
        (self.word(at)? == start).then_some((start, bytes))
    }

    fn samples(&self, since_ns: u64) -> Option<Samples> {
        let (layout, origin) = (self.layout, self.target.identity().origin.clone());
        let until_ns = Some(self.word(layout.profile_until_ns)?).filter(|&it| it != 0);
        let is_due = until_ns.zip(origin.time).is_some_and(|(end, now)| seconds(end) <= now);
        let is_withdrawn = until_ns.is_some() && until_ns != self.word(layout.request_until_ns);
        let is_on = self.word(layout.sampling_interval)? != 0 && !is_due && !is_withdrawn;
        let generation = self.word(layout.profile_generation)? as u32;
        let epoch = Epoch { peak: self.word(layout.profile_peak)?, generation };

        let since = seconds(since_ns);
        let is_late = until_ns.is_some() || origin.start_time.is_some_and(|it| since > it + LATE);
        let interval = self.word(layout.profile_interval)?.clamp(1, LARGEST_FIGURE);
        let mut profile = Profile::empty(origin, interval);
        // Only a fork passes the same date on.
        (profile.family, profile.generation) = (Some(since_ns.to_string()), generation);
        profile.since = is_late.then_some(since);
        profile.has_peak = !is_late;
        profile.peak_time = Some(seconds(self.word(layout.profile_peak_ns)?));

        let (mut tables, mut places) = (Vec::new(), HashMap::new());
        let mut firsts = Vec::new();
        for (list, is_folded) in [(layout.whole_rows, false), (layout.folded_rows, true)] {
            firsts.push(profile.stacks.len());
            for row in self.rows(list, &mut tables)?.chunks(usize::from(layout.row_stride).max(1)) {
                profile.stacks.push(self.stack(row, &epoch, is_folded, &mut places)?);
            }
        }
        let amounts = profile.stacks.iter().flat_map(|it| [it.total, it.live, it.peak]);
        let sum = amounts.map(|it| it.bytes + it.blocks).fold(0, u64::saturating_add);
        (sum < LARGEST_SUM).then_some(())?;
        // A module is listed before any row names it.
        let loaded = self.add_places(&mut profile, places)?;
        let blocks = self.blocks([0..firsts[1], firsts[1]..profile.stacks.len()], &mut tables)?;
        Some(Samples { profile, blocks, until_ns, is_on, tables, loaded })
    }

    fn rows(&self, list: Address, tables: &mut Vec<Range<u64>>) -> Option<Vec<u8>> {
        let (stride, per_piece) = (u64::from(self.layout.row_stride), self.layout.piece_rows.get());
        let (start, mut left) = self.list(list, MOST_ROWS)?;
        (left * stride <= self.target.size()).then_some(())?;
        let mut rows = Vec::new();
        for piece in words(&self.bytes(start, 8 * left.div_ceil(per_piece.into()))?) {
            let count = left.min(per_piece.into());
            rows.extend(self.bytes(piece, count * stride)?);
            tables.push(piece..piece + count * stride);
            left -= count;
        }
        Some(rows)
    }

    /// `places` numbers the frames.
    fn stack(
        &self,
        row: &[u8],
        epoch: &Epoch,
        is_folded: bool,
        places: &mut HashMap<u64, u32>,
    ) -> Option<Stack> {
        let layout = self.layout;
        let (stack, site) = (part(row, layout.row_stack)?, part(row, layout.row_site)?);
        let frames = words(part(stack, layout.stack_frames)?);
        let frames = frames.take(word(stack, layout.stack_depth)? as usize).map(|frame| {
            let next = places.len() as u32;
            *places.entry(frame).or_insert(next)
        });
        let amount = |bytes: &[u8], offset| {
            let (amount, whole) = (part(bytes, offset)?, u64::from(layout.block_parts.get()));
            let blocks = word(amount, layout.amount_parts)?.saturating_add(whole / 2) / whole;
            let bytes = word(amount, layout.amount_bytes)?;
            (bytes | blocks < LARGEST_FIGURE).then_some(Amount { blocks, bytes })
        };
        // The two may be of different moments.
        let held = |offset| {
            let held = part(site, offset)?;
            let (all, old) = (amount(held, layout.held_all)?, amount(held, layout.held_inherited)?);
            let (blocks, bytes) = (old.blocks.min(all.blocks), old.bytes.min(all.bytes));
            Some((all, Amount { blocks, bytes }))
        };
        let (mut total, mut live) = (amount(site, layout.site_total)?, held(layout.site_live)?);
        if u32::from_ne_bytes(field(site, layout.site_generation.into())?) < epoch.generation {
            (total, live.1) = (Amount::default(), live.0);
        }
        let is_behind = word(site, layout.site_peak)? < epoch.peak;
        let (peak, peak_inherited) = if is_behind { live } else { held(layout.site_at_peak)? };
        let (places, (live, inherited)) = (frames.collect(), live);
        Some(Stack { places, total, live, peak, inherited, peak_inherited, is_folded })
    }

    /// Returns where each module is among the target's.
    fn add_places(
        &self,
        profile: &mut Profile,
        places: HashMap<u64, u32>,
    ) -> Option<Vec<Option<usize>>> {
        let layout = self.layout;
        let (_, entries) = self.entries(layout.modules, MOST_MODULES, layout.module_stride)?;
        let (_, texts) = self.entries(layout.module_texts, MOST_MODULES * LONGEST_TEXT, 1)?;
        let (mut shifts, mut loaded) = (Vec::new(), Vec::new());
        for entry in entries.chunks(usize::from(layout.module_stride).max(1)) {
            let range = |offset| {
                let range = part(entry, offset)?;
                Some(word(range, layout.range_start)?..word(range, layout.range_end)?)
            };
            let text = |offset| {
                let text =
                    range(offset).and_then(|it| texts.get(it.start as usize..it.end as usize));
                text.filter(|it| it.len() as u64 <= LONGEST_TEXT)
            };
            let (start, build_id) =
                (range(layout.module_addresses)?.start, text(layout.module_build_id)?);
            let mut path = String::from_utf8_lossy(text(layout.module_path)?).into_owned();
            let index = self.loaded_at(start, build_id, &path);
            if let Some(index) = index {
                let name = self.modules[index].mapping.name.to_string_lossy();
                path = name.trim_end_matches(" (deleted)").to_owned();
            }
            let build_id = build_id.iter().map(|byte| format!("{byte:02x}")).collect();
            profile.modules.push(symbols::Module { path, build_id });
            shifts.push(word(entry, layout.module_file_offset)?.wrapping_sub(start));
            loaded.push(index);
        }
        let (_, names) = self.entries(layout.script_names, MOST_NAME_BYTES, 1)?;
        let mut frames = Vec::from_iter(places);
        frames.sort_unstable_by_key(|&(_, number)| number);
        for (frame, _) in frames {
            let tag = frame.checked_shr(layout.frame_address_bits.into())?;
            let module = (tag as usize).checked_sub(1).filter(|&it| it < shifts.len());
            let address = frame ^ (tag << layout.frame_address_bits);
            let offset = address.wrapping_add(module.map_or(0, |index| shifts[index]));
            let script = if frame == layout.frame_gap {
                Some(Script { function: GAP.into(), ..Script::default() })
            } else if tag == layout.frame_script {
                Some(script(&names, address, layout.frame_line_bits)?)
            } else {
                None
            };
            let offset = if script.is_some() { 0 } else { offset };
            profile.places.push(Place { module, offset, script });
        }
        perf_map::name(&mut profile.places, || self.target.perf_map());
        Some(loaded)
    }

    /// `None` if it has been unloaded, even if another has taken its place.
    fn loaded_at(&self, address: u64, build_id: &[u8], path: &str) -> Option<usize> {
        let index = self.modules.iter().position(|it| it.range.contains(&address))?;
        let module = &self.modules[index];
        let is_it = if build_id.is_empty() {
            // The loader's name may be that of a link, such as libz.so.1 for libz.so.1.3.
            let name = path.rsplit('/').next().unwrap_or_default();
            module.mapping.name.file_name()?.to_string_lossy().starts_with(name)
        } else {
            let is_id = |it: elf::Note| it.kind == NT_GNU_BUILD_ID && it.data == build_id;
            module.notes(self.target).any(|(_, bytes)| elf::notes(&bytes).any(is_id))
        };
        is_it.then_some(index)
    }

    /// `stacks` are the indices of the whole and of the folded ones.
    fn blocks(
        &self,
        stacks: [Range<usize>; 2],
        tables: &mut Vec<Range<u64>>,
    ) -> Option<HashMap<u64, usize>> {
        let layout = self.layout;
        let (start, slots) = self.entries(layout.samples, u32::MAX.into(), layout.sample_stride)?;
        tables.push(start..start + slots.len() as u64);
        let block = |slot| {
            let key = word(slot, layout.sample_key).filter(|&key| key != 0)?;
            let [table] = field(slot, layout.sample_is_folded.into())?;
            let row = u16::from_ne_bytes(field(slot, layout.sample_row.into())?);
            Some((!key, stacks.get(usize::from(table))?.clone().nth(row.into())?))
        };
        Some(slots.chunks(usize::from(layout.sample_stride).max(1)).filter_map(block).collect())
    }
}
