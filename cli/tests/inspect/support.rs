use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Output},
    sync::LazyLock,
};

use tempfile::TempDir;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// The folder of the libraries as `make` builds them.
static LIBRARIES: LazyLock<PathBuf> = LazyLock::new(|| {
    Command::new("make").args(["lib", "archive"]).current_dir(ROOT).succeeds();
    Path::new(ROOT).join("target/release")
});

/// In a folder of its own. Beside cargo's copy it would find the library that `cargo build` leaves.
pub static COMMAND: LazyLock<String> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(env!("CARGO_CRATE_NAME"));
    let path = folder.join("mymalloc");
    let _ = fs::remove_file(&path);
    fs::create_dir_all(&folder).unwrap();
    fs::hard_link(env!("CARGO_BIN_EXE_mymalloc"), &path).unwrap();
    path.to_str().unwrap().to_owned()
});

pub fn library() -> PathBuf {
    LIBRARIES.join("libmymalloc.so")
}

/// How a test program is built.
#[derive(Clone, Copy)]
pub enum Link {
    /// Knowing nothing of mymalloc.
    Plain,
    Shared,
    Static,
    Plugin,
}

/// A folder in which one test runs its commands.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(TempDir::with_prefix_in("inspect ", env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Runs `program` here, and ends it if it hangs.
    pub fn command(&self, program: &str, args: &[&str]) -> Command {
        let mut command = Command::new("timeout");
        command.args(["-sKILL", "120", program]).args(args).current_dir(self.0.path());
        command
    }

    pub fn mymalloc(&self, args: &[&str]) -> Command {
        self.command(&COMMAND, args)
    }

    /// The command, for the subcommands that preload the library.
    pub fn with_library(&self, args: &[&str]) -> Command {
        let mut command = self.mymalloc(args);
        command.env("LD_LIBRARY_PATH", &*LIBRARIES);
        command
    }

    /// Builds `programs/NAME.c` as `NAME`, optimised and without frame pointers.
    pub fn compile(&self, name: &str, link: Link) {
        let source = format!("{name}.c");
        fs::copy(format!("{ROOT}/cli/tests/inspect/programs/{source}"), self.path(&source))
            .unwrap();
        let mut cc = self.command("cc", &[&source, "-o", name, "-O2", "-g", "-pthread"]);
        cc.args(["-Wall", "-Wextra", "-Werror", "-fno-builtin", "-fomit-frame-pointer"]);
        cc.arg("-Wl,--build-id").arg(format!("-I{ROOT}/include"));
        match link {
            Link::Plain => cc.arg("-ldl"),
            Link::Shared => cc.arg(library()).arg(format!("-Wl,-rpath,{}", LIBRARIES.display())),
            Link::Static => cc.arg("-static").arg(LIBRARIES.join("libmymalloc.a")),
            Link::Plugin => cc.args(["-shared", "-fPIC"]),
        };
        cc.succeeds();
    }

    /// Runs `command` on the allocator, with `MYMALLOC_` put before each of the `options`.
    pub fn preloaded(&self, options: &[&str], command: &[&str]) -> Command {
        let mut env = self.command("env", &["LD_PRELOAD=libmymalloc.so"]);
        env.env("LD_LIBRARY_PATH", &*LIBRARIES);
        env.args(options.iter().map(|option| format!("MYMALLOC_{option}"))).args(command);
        env
    }

    pub fn files_starting(&self, prefix: &str) -> Vec<String> {
        let entries = fs::read_dir(self.0.path()).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names.filter(|name| name.starts_with(prefix)).collect()
    }
}

pub trait Run {
    /// Requires success, and gives standard output.
    fn succeeds(&mut self) -> String;
    /// Requires success, and gives standard error.
    fn reports(&mut self) -> String;
    /// Requires exit status 1, and gives standard error.
    fn fails(&mut self) -> String;
}

impl Run for Command {
    fn succeeds(&mut self) -> String {
        String::from_utf8(finish(self, 0).stdout).unwrap()
    }

    fn reports(&mut self) -> String {
        String::from_utf8(finish(self, 0).stderr).unwrap()
    }

    fn fails(&mut self) -> String {
        String::from_utf8(finish(self, 1).stderr).unwrap()
    }
}

fn finish(command: &mut Command, status: i32) -> Output {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{command:?}: {errors}");
    output
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is missing from:\n{text}");
}

/// The size, such as `1.5 MiB`, that `text` starts with, in MiB.
#[track_caller]
pub fn mebibytes(text: &str) -> f64 {
    let mut words = text.split_whitespace();
    let (value, unit) = (words.next().unwrap(), words.next().unwrap());
    let power = ["B", "KiB", "MiB", "GiB"].iter().position(|name| unit.starts_with(name)).unwrap();
    value.parse::<f64>().unwrap() * 1024_f64.powi(power as i32 - 2)
}

#[track_caller]
pub fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual - expected).abs() <= tolerance * expected, "{actual} is not near {expected}");
}
