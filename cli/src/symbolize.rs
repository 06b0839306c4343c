//! `mymalloc symbolize`: gives names to the stacks in reports of mistakes.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    path::PathBuf,
};

use anyhow::{Context, Result, bail};
use flate2::bufread::MultiGzDecoder;

use crate::{
    files::kind::Kind,
    message::warn,
    symbols::{Module, Search, Symbols},
};

/// No frame's line is longer. Those that are longer pass through in pieces.
const LONGEST_LINE: u64 = 64 << 10;

#[derive(clap::Args)]
pub struct Args {
    /// A log that holds reports; standard input by default
    #[arg(value_name = "FILE")]
    log: Option<PathBuf>,
    #[command(flatten)]
    search: Search,
}

/// `#NUMBER ADDRESS PATH+OFFSET (build id ID)`, after whatever a logger has put before it.
pub struct FrameLine<'a> {
    prefix: &'a str,
    number: usize,
    pub module: Module,
    pub offset: u64,
}

impl<'a> FrameLine<'a> {
    pub fn parse(line: &'a str) -> Option<Self> {
        line.match_indices('#').find_map(|(at, _)| {
            let (number, rest) = line[at + 1..].trim_end().split_once(" 0x")?;
            let (_address, rest) = rest.split_once(' ').unwrap_or((rest, "+0x0"));
            let with_id = rest.strip_suffix(')').and_then(|it| it.rsplit_once(" (build id "));
            let (place, build_id) = with_id.unwrap_or((rest, ""));
            let (path, offset) = place.rsplit_once("+0x")?;
            Some(Self {
                // Some loggers drop the indent. A build id is then proof enough of a frame.
                prefix: Some(&line[..at]).filter(|it| it.ends_with("    ") || with_id.is_some())?,
                number: number.parse().ok()?,
                module: Module { path: path.into(), build_id: build_id.into() },
                offset: u64::from_str_radix(offset, 16).ok()?,
            })
        })
    }
}

/// Copies lines, with names in place of addresses.
struct Namer {
    symbols: Symbols,
    /// How many frames of the current stack have been written.
    depth: usize,
}

impl Namer {
    fn new(search: &Search) -> Result<Self> {
        Ok(Self { symbols: Symbols::new(search)?, depth: 0 })
    }

    fn copy(&mut self, line: &[u8], out: &mut impl Write) -> io::Result<()> {
        let Some(found) = str::from_utf8(line).ok().and_then(FrameLine::parse) else {
            return out.write_all(line);
        };
        if found.number == 0 {
            self.depth = 0;
        }
        for frame in self.symbols.frames(&found.module, found.offset).iter() {
            if self.depth != 0 || !frame.is_mymallocs() {
                writeln!(out, "{}#{} {frame}", found.prefix, self.depth)?;
                self.depth += 1;
            }
        }
        Ok(())
    }

    fn finish(self) {
        self.symbols.problems().iter().for_each(warn);
    }
}

pub fn run(args: &Args) -> Result<()> {
    let path = args.log.as_ref().filter(|path| path.as_os_str() != "-");
    let name = path.map_or("standard input".into(), |path| path.display().to_string());
    let unreadable = || format!("cannot read {name}");
    let mut log: Box<dyn BufRead> = match path {
        Some(path) => Box::new(BufReader::new(File::open(path).with_context(unreadable)?)),
        None => Box::new(io::stdin().lock()),
    };
    // Only what has arrived is looked at, as the log may still be growing.
    match Kind::of(log.fill_buf().with_context(unreadable)?) {
        Kind::Gzip => log = Box::new(BufReader::new(MultiGzDecoder::new(log))),
        kind @ (Kind::Foreign(_) | Kind::Utf16 | Kind::Profile | Kind::Snapshot) => {
            bail!("{}: it is {kind}, not a log", unreadable())
        }
        _ => {}
    }
    let (mut namer, mut line) = (Namer::new(&args.search)?, Vec::new());
    let mut starts_line = true;
    while (&mut log).take(LONGEST_LINE).read_until(b'\n', &mut line).with_context(unreadable)? != 0
    {
        let ends_line = line.ends_with(b"\n") || (line.len() as u64) < LONGEST_LINE;
        let copied = match starts_line && ends_line {
            true => namer.copy(&line, &mut io::stdout()),
            false => io::stdout().write_all(&line),
        };
        starts_line = ends_line;
        match copied {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            result => result.context("cannot write to standard output")?,
        }
        line.clear();
    }
    namer.finish();
    Ok(())
}
