use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Output},
    sync::LazyLock,
};

use tempfile::TempDir;

/// The library as `make` builds it.
static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut make = Command::new("make");
    make.arg("lib").current_dir(root).env_remove("CARGO_TARGET_DIR").exits(0);
    root.join("target/release/libmymalloc.so")
});

/// `programs/bugs.c`, built once.
static BUGS: LazyLock<PathBuf> = LazyLock::new(|| {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/launch/programs/bugs.c");
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join("bugs");
    let options = ["-g", "-pthread", "-Wall", "-Wextra", "-Werror", "-fno-builtin", source, "-o"];
    Command::new("cc").args(options).arg(&program).exits(0);
    program
});

/// A prefix with a space in its name, which holds the command in `bin`.
pub struct Prefix {
    folder: TempDir,
    cache: TempDir,
}

impl Prefix {
    /// With the library beside the command.
    pub fn new() -> Self {
        let prefix = Self::without_library();
        prefix.install_library("bin");
        prefix
    }

    /// With the program `bugs` too.
    pub fn with_bugs() -> Self {
        let prefix = Self::new();
        fs::hard_link(&*BUGS, prefix.path("bugs")).unwrap();
        prefix
    }

    pub fn without_library() -> Self {
        let folder = TempDir::with_prefix_in("my prefix ", env!("CARGO_TARGET_TMPDIR")).unwrap();
        let prefix = Self { folder, cache: TempDir::new().unwrap() };
        fs::create_dir(prefix.path("bin")).unwrap();
        fs::hard_link(env!("CARGO_BIN_EXE_mymalloc"), prefix.path("bin/mymalloc")).unwrap();
        prefix
    }

    pub fn install_library(&self, folder: &str) -> PathBuf {
        let path = self.path(folder).join("libmymalloc.so");
        fs::create_dir_all(self.path(folder)).unwrap();
        fs::copy(&*LIBRARY, &path).unwrap();
        path.canonicalize().unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.current_dir(self.folder.path()).env("XDG_CACHE_HOME", self.cache.path());
        command.env_remove("LD_PRELOAD").env_remove("LD_LIBRARY_PATH");
        command
    }

    /// `words` are split at spaces.
    pub fn mymalloc(&self, words: &str) -> Command {
        let mut command = self.command(self.path("bin/mymalloc"));
        command.args(words.split(' '));
        command
    }

    /// Runs the subcommand and options in `words` on a shell script.
    pub fn on_script(&self, words: &str, script: &str) -> Command {
        let mut command = self.mymalloc(words);
        command.args(["--", "sh", "-c", script]);
        command
    }

    pub fn shell(&self, script: &str) {
        self.command("sh").args(["-ec", script]).exits(0);
    }

    pub fn compile(&self, options: &str, source: &str) {
        fs::write(self.path("source.c"), source).unwrap();
        self.shell(&format!("cc -Wall -Wextra -Werror -fno-builtin source.c {options}"));
    }
}

pub struct Streams {
    pub out: String,
    pub errors: String,
}

pub trait Exits {
    fn exits(&mut self, status: i32) -> Streams;
}

impl Exits for Command {
    #[track_caller]
    fn exits(&mut self, expected: i32) -> Streams {
        let Output { status, stdout, stderr } = self.output().unwrap();
        let [out, errors] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(status.code(), Some(expected), "{self:?}: {errors}");
        Streams { out, errors }
    }
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is missing from:\n{text}");
}

pub const EMPTY_PROGRAM: &str = "int main(void) { return 0; }";

/// Another allocator, which marks the processes that it serves by creating the file `served`.
pub const OTHER_ALLOCATOR: &str = r#"
    #include <fcntl.h>
    #include <unistd.h>
    void *__libc_malloc(size_t);
    void *malloc(size_t size) {
        close(creat("served", 0600));
        return __libc_malloc(size);
    }"#;
