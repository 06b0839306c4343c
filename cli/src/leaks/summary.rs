//! What `mymalloc leaks` prints of one process. docs/formats.md has the fields of the JSON.

use std::fmt::{self, Display};

use serde_json::{Value, json};

use super::{
    groups::{Group, Leaks},
    sources::Source,
    wording,
};
use crate::{
    files::profile::Amount,
    findings::{
        self, Blocks, Finding, Lost,
        suppressions::{self, Suppressions},
    },
    symbols::Symbols,
    units::{Bytes, Count, Seconds},
};

const VERSION: u32 = 1;
const MOST_SIZES: usize = 20;

pub struct Summary {
    /// Without its groups.
    leaks: Leaks,
    /// Those that are not suppressed.
    groups: Vec<(Group, Finding)>,
    lost: Lost,
    suppressed: Amount,
}

impl Summary {
    pub fn new(mut leaks: Leaks, suppressions: &mut Suppressions, symbols: &mut Symbols) -> Self {
        leaks.files.drain(..).for_each(|(module, file)| symbols.offer(&module, || Some(file)));
        let (mut groups, mut lost, mut suppressed) =
            (Vec::new(), Lost::default(), Amount::default());
        for group in leaks.groups.drain(..) {
            let finding = wording::finding(&group, &leaks.process, symbols);
            if suppressions.suppress(&finding) {
                suppressed.add(group.lost.total());
            } else {
                lost.direct.add(group.lost.direct);
                lost.indirect.add(group.lost.indirect);
                groups.push((group, finding));
            }
        }
        Self { leaks, groups, lost, suppressed }
    }

    pub fn is_clean(&self) -> bool {
        self.groups.is_empty() && self.leaks.unread_bytes == 0
    }

    pub fn json(&self) -> Value {
        let Self { leaks, lost, suppressed, .. } = self;
        let leak = |(group, finding): &(Group, Finding)| {
            let mut leak = findings::json::finding(finding);
            leak["size"] = json!(size(group));
            leak["is_sampled"] = json!(matches!(group.source, Source::Sampled(_)));
            leak["cycles"] = json!(group.cycles);
            let hex = |bytes: &[u8]| bytes.iter().map(|it| format!("{it:02x}")).collect::<String>();
            leak["contents"] = group.shown.iter().map(|it| hex(&it.1)).collect();
            leak
        };
        json!({
            "version": VERSION,
            "program": leaks.process.program,
            "pid": leaks.process.pid,
            "lost_bytes": lost.total().bytes,
            "lost_blocks": lost.total().blocks,
            "direct_bytes": lost.direct.bytes,
            "direct_blocks": lost.direct.blocks,
            "suppressed_bytes": suppressed.bytes,
            "live_bytes": leaks.live.bytes,
            "live_blocks": leaks.live.blocks,
            "unread_bytes": leaks.unread_bytes,
            "is_recorded": leaks.is_recorded,
            "paused_seconds": leaks.paused.map(|it| it.as_secs_f64()),
            "leaks": self.groups.iter().map(leak).collect::<Vec<_>>(),
        })
    }

    fn write_sizes(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let rows: Vec<_> =
            self.groups.iter().filter_map(|it| Some((size(&it.0)?, &it.0))).collect();
        if !rows.is_empty() {
            writeln!(
                f,
                "\n{:>12} {:>12} {:>12}  only they point to",
                "size", "lost blocks", "bytes"
            )?;
        }
        for &(size, group) in rows.iter().take(MOST_SIZES) {
            let Lost { direct, indirect } = group.lost;
            let [size, blocks, bytes] = [size, direct.blocks, direct.bytes].map(Count);
            let beneath =
                if indirect.blocks == 0 { "-".into() } else { Blocks(indirect).to_string() };
            writeln!(f, "{size:>12} {blocks:>12} {bytes:>12}  {beneath}")?;
            for (address, bytes) in &group.shown {
                writeln!(f, "    {}", wording::first_bytes(*address, bytes))?;
            }
        }
        match rows.len().saturating_sub(MOST_SIZES) {
            0 => Ok(()),
            more => writeln!(f, "and {} more sizes, which --json lists", Count(more as u64)),
        }
    }
}

fn size(group: &Group) -> Option<u64> {
    if let Source::Size(size) = group.source { Some(size) } else { None }
}

impl Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Leaks { process, live, paused, unread_bytes, .. } = &self.leaks;
        write!(f, "{} (pid {}) has lost ", process.program, process.pid)?;
        match self.lost.total() {
            Amount { blocks: 0, .. } => write!(f, "nothing")?,
            lost => write!(f, "{}", Blocks(lost))?,
        }
        writeln!(f, ", of {} that are allocated.", Blocks(*live))?;
        if self.suppressed.blocks != 0 {
            writeln!(f, "Suppressed: {}.", Blocks(self.suppressed))?;
        }
        if let Some(paused) = paused {
            writeln!(f, "It was paused for {}.", Seconds(paused.as_secs_f64()))?;
        }
        if *unread_bytes != 0 {
            let size = Bytes(*unread_bytes);
            writeln!(f, "{size} of its blocks could not be read, and may point to others.")?;
        }
        self.write_sizes(f)?;
        for (_, finding) in self.groups.iter().filter(|it| size(&it.0).is_none()) {
            writeln!(f, "\n{finding}  to suppress it: {}", suppressions::line_for(finding))?;
        }
        if !self.groups.is_empty() && !self.leaks.is_recorded {
            writeln!(f, "\nStart it with MYMALLOC_LEAKS=1 to have the stack of every block.")?;
        }
        Ok(())
    }
}
