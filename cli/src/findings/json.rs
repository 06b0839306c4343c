//! `--findings`. docs/formats.md has the fields.

use serde_json::{Value, json};

use super::{
    finding::{Finding, Frame, Stack},
    suppressions::{self, Rule},
};

const VERSION: u32 = 1;

fn frame(frame: &Frame) -> Value {
    let (file, line) = frame.source().unzip();
    json!({
        "function": frame.named.function.as_deref(),
        "file": file,
        "line": line,
        "module": frame.module.path,
        "build_id": frame.module.build_id,
        "offset": frame.offset,
    })
}

fn stack(stack: &Stack) -> Value {
    let frames: Vec<_> = stack.frames.iter().map(frame).collect();
    json!({ "event": stack.event, "thread": stack.thread, "frames": frames })
}

pub fn finding(finding: &Finding) -> Value {
    let lost = finding.lost.map(|lost| {
        json!({
            "bytes": lost.total().bytes,
            "blocks": lost.total().blocks,
            "direct_bytes": lost.direct.bytes,
            "direct_blocks": lost.direct.blocks,
            "indirect_bytes": lost.indirect.bytes,
            "indirect_blocks": lost.indirect.blocks,
        })
    });
    json!({
        "kind": finding.kind,
        "summary": finding.summary,
        "details": finding.details,
        "process": finding.process,
        "stacks": finding.stacks.iter().map(stack).collect::<Vec<_>>(),
        "lost": lost,
        "suppression": suppressions::line_for(finding),
    })
}

fn rule(rule: &Rule) -> Value {
    let Rule { kind, pattern, count, lost } = rule;
    json!({ "kind": kind, "pattern": pattern, "count": count, "lost_bytes": lost.bytes })
}

pub fn text(findings: &[Finding], rules: &[Rule], notes: &[String], errors: &[String]) -> String {
    // The keys are written in sorted order. The first marks the file as ours.
    let all = json!({
        "creator": "mymalloc run --findings",
        "version": VERSION,
        "findings": findings.iter().map(finding).collect::<Vec<_>>(),
        "lost_bytes": findings.iter().filter_map(|it| Some(it.lost?.total().bytes)).sum::<u64>(),
        "suppressions": rules.iter().map(rule).collect::<Vec<_>>(),
        "notes": notes,
        "errors": errors,
    });
    format!("{all:#}\n")
}
