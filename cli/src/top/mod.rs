//! `mymalloc top`: lists a profile's call sites by live and by total bytes.

mod profile;
mod symbols;

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    io::{self, Write},
    num::NonZeroUsize,
    path::PathBuf,
};

use anyhow::{Context, Result};

use crate::units::{Bytes, Count};
use profile::{Amount, Profile, Stack};
use symbols::{Frame, Symbols};

#[derive(clap::Args)]
pub struct Args {
    /// A file written by MYMALLOC_PROFILE or mymalloc_profile()
    profile: PathBuf,
    /// How many sites each list shows
    #[arg(short = 'n', long, value_name = "N", default_value = "10")]
    limit: usize,
    /// How many frames make a site; raise it to see past a wrapper such as xmalloc
    #[arg(short, long, value_name = "N", default_value = "1")]
    depth: NonZeroUsize,
}

/// The frames that name a site, innermost first.
type Site = Vec<Frame>;

pub fn run(args: &Args) -> Result<()> {
    let profile = Profile::read(&args.profile)
        .with_context(|| format!("cannot read {}", args.profile.display()))?;
    match print(&mut io::stdout().lock(), &profile, args) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => Ok(result?),
    }
}

fn print(out: &mut impl Write, profile: &Profile, args: &Args) -> io::Result<()> {
    let mut symbols = Symbols::new(&profile.modules);
    let (mut live, mut total) = (BTreeMap::<Site, Amount>::new(), BTreeMap::<Site, Amount>::new());
    for stack in &profile.stacks {
        let site = site_of(stack, &mut symbols, args.depth.get());
        live.entry(site.clone()).or_default().add(stack.live);
        total.entry(site).or_default().add(stack.total);
    }
    let program = profile.modules.first().map_or("unknown program", |module| &module.path);
    writeln!(out, "{program}: estimates from one sample per {}", Bytes(profile.interval))?;
    print_list(out, &format!("Live {}", profile.moment), live, args.limit)?;
    print_list(out, "Allocated in total", total, args.limit)
}

/// A site starts at the first frame of the program's own code, so that what `strdup` or
/// `std::vector` allocates is charged to their caller.
fn site_of(stack: &Stack, symbols: &mut Symbols, depth: usize) -> Site {
    let frames: Vec<_> = stack.frames.iter().flat_map(|&place| symbols.frames(place)).collect();
    let first = frames.iter().position(|frame| !frame.is_runtime).unwrap_or(0);
    frames.into_iter().skip(first).take(depth).collect()
}

fn print_list(
    out: &mut impl Write,
    title: &str,
    sites: BTreeMap<Site, Amount>,
    limit: usize,
) -> io::Result<()> {
    let mut sites: Vec<_> = sites.into_iter().filter(|(_, amount)| amount.bytes > 0).collect();
    sites.sort_by_key(|(_, amount)| Reverse(amount.bytes));
    if sites.is_empty() {
        return writeln!(out, "\n{title}: nothing sampled");
    }
    let sum = sites.iter().map(|(_, amount)| amount.bytes).fold(0, u64::saturating_add);
    writeln!(out, "\n{title}: {}", Bytes(sum))?;
    writeln!(out, "{:>10} {:>6} {:>12}  site", "bytes", "share", "blocks")?;
    for (site, amount) in sites.iter().take(limit) {
        let share = 100.0 * amount.bytes as f64 / sum as f64;
        let figures =
            format!("{:>10} {share:5.1}% {:>12}", Bytes(amount.bytes), Count(amount.blocks));
        let callers = format!("\n{}    from ", " ".repeat(figures.len()));
        let frames: Vec<_> = site.iter().map(Frame::to_string).collect();
        writeln!(out, "{figures}  {}", frames.join(&callers))?;
    }
    if sites.len() > limit {
        writeln!(out, "and {} more; --limit shows them", sites.len() - limit)?;
    }
    Ok(())
}
