//! Writes the library's files from docs/formats.md, so that tests know every figure exactly.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use prost::encoding::encode_varint;
use serde_json::{Value, json};

pub const MIB: u64 = 1 << 20;
/// 2026-03-01 14:05:09 UTC, when every process here starts.
pub const START: u64 = 1_772_373_909;

pub fn numbers(values: &[u64]) -> Vec<u8> {
    let mut bytes = Vec::new();
    values.iter().for_each(|&value| encode_varint(value, &mut bytes));
    bytes
}

pub fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Of process 4242, at exit.
pub fn snapshot(program: &str, records: &[&[u64]]) -> Vec<u8> {
    let header = numbers(&[1, 4242, 1, 0, 0, program.len() as u64]);
    let end = numbers(&[0, records.len() as u64]);
    [b"MYMSNAP\n", &header[..], program.as_bytes(), &numbers(&records.concat()), &end].concat()
}

/// A line whose last row is its own moment. Rows are seconds, then MiB of RSS, resident, live
/// and cached.
pub fn statistics(program: &str, pid: u32, rows: &[[u64; 5]]) -> Value {
    let scaled =
        |row: &[u64; 5]| [START + row[0], row[1] * MIB, row[2] * MIB, row[3] * MIB, row[4] * MIB];
    let history: Vec<_> = rows.iter().map(scaled).collect();
    let [time, rss, resident, live, cached] = history[history.len() - 1];
    json!({
        "version": 1, "program": program, "pid": pid, "moment": "exit",
        "time": time, "start_time": START, "history": history,
        "rss_bytes": rss, "peak_rss_bytes": history.iter().map(|row| row[1]).max(),
        "heap_bytes": resident, "resident_bytes": resident, "peak_bytes": resident,
        "live_bytes": live, "live_blocks": 1, "cached_bytes": cached, "header_bytes": 0,
    })
}

fn sized(field: u64, contents: &[u8]) -> Vec<u8> {
    [&numbers(&[field << 3 | 2, contents.len() as u64]), contents].concat()
}

fn fields(values: &[(u64, u64)]) -> Vec<u8> {
    values.iter().flat_map(|&(field, value)| numbers(&[field << 3, value])).collect()
}

/// A periodic profile. Each stack is offsets in `program`, innermost first, with its live MiB and
/// its MiB at the peak. It has allocated their sum.
pub fn profile(program: &str, pid: u32, seconds: u64, stacks: &[(&[u64], u64, u64)]) -> Vec<u8> {
    profile_at("periodic", program, pid, seconds, stacks)
}

pub fn profile_at(
    moment: &str,
    program: &str,
    pid: u32,
    seconds: u64,
    stacks: &[(&[u64], u64, u64)],
) -> Vec<u8> {
    let (pid, start) = (format!("pid {pid}"), format!("start_time {START}"));
    let texts = ["", "mymalloc profile 1", moment, &pid, &start, program, "peak_bytes"];
    let mut bytes: Vec<u8> = texts.iter().flat_map(|text| sized(6, text.as_bytes())).collect();
    bytes.extend(sized(13, &[1, 2, 3, 4]));
    bytes.extend(sized(3, &fields(&[(1, 1), (5, 5)])));
    for &(offsets, live, peak) in stacks {
        for &offset in offsets {
            bytes.extend(sized(4, &fields(&[(1, offset), (2, 1), (3, offset)])));
        }
        let values = numbers(&[live + peak, (live + peak) * MIB, live, live * MIB]);
        let label = fields(&[(1, 6), (3, peak * MIB)]);
        bytes.extend(sized(
            2,
            &[sized(1, &numbers(offsets)), sized(2, &values), sized(3, &label)].concat(),
        ));
    }
    bytes.extend(fields(&[(9, (START + seconds) * 1_000_000_000), (12, 64 << 10)]));
    bytes
}
