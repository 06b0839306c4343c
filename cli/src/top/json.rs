//! The lists, for programs. docs/command.md describes the fields.

use serde_json::{Value, json};

use super::{
    Args, asked,
    inputs::{Input, Role},
    lists::{List, Lists, Row},
};
use crate::{live::watch::Observation, symbols::Frame};

const VERSION: u32 = 1;

pub fn render(
    inputs: &[Input],
    asked: &[Observation],
    lists: &Lists,
    args: &Args,
    failed: bool,
) -> String {
    let list = |list: &List| {
        let rows = list.rows.iter().take(args.limit.unwrap_or(usize::MAX));
        json!({
            "bytes": number(list.bytes),
            "ignored_bytes": number(list.ignored_bytes),
            "sites": rows.map(row).collect::<Value>(),
        })
    };
    let document = json!({
        "version": VERSION,
        "files": inputs.iter().map(file).collect::<Value>(),
        "processes": asked::json(asked),
        "live": list(&lists.live),
        "allocated": list(&lists.allocated),
        "peak": lists.peak.as_ref().map(list),
        "fail_over": args.fail_over.map(|most| most.0),
        "failed": failed,
    });
    format!("{document:#}\n")
}

fn file(Input { path, profile, is_base, role }: &Input) -> Value {
    json!({
        "path": path.as_ref().map(|it| it.to_string_lossy()),
        "program": profile.origin.program,
        "pid": profile.origin.pid,
        "start_time": profile.origin.start_time,
        "time": profile.origin.time,
        "since": profile.since,
        "moment": profile.moment,
        "interval": profile.interval,
        "base": is_base,
        "counted": *role == Role::Counted,
    })
}

fn row(Row { site, bytes, blocks }: &Row) -> Value {
    let frame = |frame: &Frame| {
        let function = frame.function.as_deref();
        json!({ "function": function, "position": &*frame.position, "module": &*frame.module })
    };
    json!({
        "bytes": number(*bytes),
        "blocks": number(*blocks),
        "frames": site.frames.iter().map(frame).collect::<Value>(),
        "via": site.via.as_deref(),
    })
}

fn number(value: i128) -> i64 {
    value.clamp(i64::MIN.into(), i64::MAX.into()) as i64
}
