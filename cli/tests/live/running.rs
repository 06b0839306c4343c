//! Starts the programs that are asked, and ends them.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::LazyLock,
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;

use crate::support::{Run, Scratch, library};

pub const MIB: u64 = 1 << 20;
pub const CAP_SYS_PTRACE: libc::c_ulong = 19;

/// Builds one of `programs` as `name`.
pub fn compile(source: &str, name: &str, options: &[&str]) -> PathBuf {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("live-{name}"));
    let mut compiler = Command::new(if source.ends_with(".c") { "cc" } else { "c++" });
    compiler.arg(format!("{}/tests/live/programs/{source}", env!("CARGO_MANIFEST_DIR")));
    compiler.args(["-O1", "-pthread", "-fno-builtin", "-Wall", "-Wextra", "-Werror", "-o"]);
    compiler.arg(&path).args(options).succeeds();
    path
}

pub static SUBJECT: LazyLock<PathBuf> =
    LazyLock::new(|| compile("subject.c", "subject", &["-s", "-rdynamic"]));
pub static STATIC: LazyLock<PathBuf> = LazyLock::new(|| {
    let archive = library().with_extension("a");
    compile("subject.c", "static", &["-static", "-s", archive.to_str().unwrap()])
});
pub static OBJECTS: LazyLock<PathBuf> =
    LazyLock::new(|| compile("objects.cpp", "objects", &["-s"]));

pub fn preloaded(program: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(args).env("LD_PRELOAD", library());
    command
}

const UNSHARE: [&str; 2] = ["-rmpf", "--kill-child"];

pub fn can_unshare() -> bool {
    let status = Command::new("unshare").args(UNSHARE).arg("true").status();
    let can = status.is_ok_and(|it| it.success());
    if !can {
        eprintln!("skipped: this user may not make namespaces");
    }
    can
}

/// Runs a program as the child of `unshare`, from files that only it can see.
pub fn contained(program: &Path, argument: &str) -> Command {
    let script = r#"mkdir box && mount -t tmpfs none box && cp "$0" box/program && cp "$1" box &&
        LD_PRELOAD=box/libmymalloc.so exec box/program "$2""#;
    let mut command = Command::new("unshare");
    command.args(UNSHARE).args(["sh", "-c", script]).arg(program).arg(library()).arg(argument);
    command
}

/// The same, with leave to dump core.
pub fn dumpable(program: &Path, args: &[&str]) -> Command {
    let mut command = preloaded(Path::new("sh"), &["-c", r#"ulimit -c unlimited; exec "$0" "$@""#]);
    command.arg(program).args(args);
    command
}

pub fn eventually(mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < Duration::from_secs(120), "it hangs");
        thread::sleep(Duration::from_millis(1));
    }
}

pub struct Running {
    pub child: Child,
    pub pid: String,
    pub scratch: Scratch,
}

impl Running {
    /// Returns once the program says that it is ready.
    pub fn start(command: &mut Command) -> Self {
        let scratch = Scratch::new();
        command.current_dir(scratch.path("")).stdin(Stdio::piped()).stdout(Stdio::piped());
        let (mut child, mut line) = (command.spawn().unwrap(), String::new());
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let running = Self { pid: child.id().to_string(), child, scratch };
        assert_eq!(line, "ready\n");
        running
    }

    pub fn subject(args: &[&str]) -> Self {
        Self::start(&mut preloaded(&SUBJECT, args))
    }

    pub fn ask(&self, args: &[&str]) -> Command {
        self.scratch.mymalloc(&[args, &["--pid", &self.pid]].concat())
    }

    /// Has `subject.c` obey each letter, and gives its replies.
    pub fn order(&mut self, letters: &str) -> String {
        let obey = |letter| {
            let mut reply = [0];
            self.child.stdin.as_ref().unwrap().write_all(&[letter]).unwrap();
            let output = self.child.stdout.as_mut().unwrap();
            let mut wish =
                libc::pollfd { fd: output.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            // SAFETY: it is given one entry.
            assert_eq!(unsafe { libc::poll(&mut wish, 1, 120_000) }, 1, "it hangs");
            output.read_exact(&mut reply).unwrap();
            char::from(reply[0])
        };
        letters.bytes().map(obey).collect()
    }

    pub fn stats(&self) -> Value {
        self.ask(&["stats", "--json"]).succeeds().parse().unwrap()
    }

    /// The first word of a line of its `status`.
    pub fn status(&self, key: &str) -> String {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
        line.split_whitespace().next().unwrap().to_owned()
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: it touches no memory, and the child has not been waited for.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    /// Closes its input, and requires that it found nothing amiss.
    pub fn finish(&mut self) {
        drop(self.child.stdin.take());
        eventually(|| self.child.try_wait().unwrap().is_some());
        assert_eq!(self.child.wait().unwrap().code(), Some(0));
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[track_caller]
pub fn number(value: &Value, pointer: &str) -> u64 {
    value.pointer(pointer).and_then(Value::as_u64).unwrap_or_else(|| panic!("{pointer}: {value}"))
}

#[track_caller]
pub fn assert_mebibytes(value: &Value, pointer: &str, range: std::ops::Range<u64>) {
    let bytes = number(value, pointer);
    assert!(range.contains(&(bytes / MIB)), "{pointer} is {bytes}, not {range:?} MiB");
}

/// The fields that follow from the blocks and the library's counters alone.
#[rustfmt::skip]
pub const EXACT: [&str; 21] = [
    "version", "pid", "idle_bytes", "heap_bytes", "mapped_bytes", "mappings", "live_bytes",
    "live_blocks", "cached_bytes", "cached_blocks", "free_bytes", "free_blocks", "top_free_bytes",
    "largest_free", "header_bytes", "metadata_bytes", "returned_bytes", "peak_bytes", "threads",
    "fragmentation", "size_classes",
];

/// Those of `objects.cpp`.
#[track_caller]
pub fn assert_classes(stats: &Value) {
    let classes = stats["contents"]["classes"].as_array().unwrap();
    let found: Vec<_> =
        classes.iter().map(|it| (it["name"].as_str().unwrap(), number(it, "/blocks"))).collect();
    assert_eq!(found, [("shop::Order<long>", 3000), ("(anonymous namespace)::Session", 70)]);
    assert_eq!(classes[0]["bytes"], 3000 * 128);
}
