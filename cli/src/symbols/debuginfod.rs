//! Fetches files by build id from the servers in `DEBUGINFOD_URLS`, into the cache that gdb uses too.
//!
//! `curl` does the transfer, as libcurl does for gdb, so the same proxies and certificates apply.

use std::{
    env, fs,
    io::ErrorKind,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::locate::build_id;

/// curl's statuses for a file that is not there: on a server, and behind a `file:` URL.
const ABSENT: [i32; 2] = [22, 37];
const TOO_LARGE: i32 = 63;

#[derive(Clone, Copy)]
pub enum Artifact {
    Executable,
    DebugInfo,
}

pub struct Debuginfod {
    /// One that fails is not asked again.
    servers: Vec<String>,
    cache: PathBuf,
    pub problems: Vec<String>,
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.trim().is_empty())
}

impl Debuginfod {
    /// `None` unless the user has named a server.
    pub fn from_environment() -> Option<Self> {
        let urls = variable("DEBUGINFOD_URLS")?;
        // The list may also hold rules for signatures.
        let servers = urls.split_whitespace().filter(|it| !it.starts_with("ima:"));
        let home = || env::home_dir().unwrap_or_else(env::temp_dir);
        let former = Some(home().join(".debuginfod_client_cache")).filter(|it| it.is_dir());
        let cache = variable("DEBUGINFOD_CACHE_PATH").map(PathBuf::from).or(former);
        let cache = cache.unwrap_or_else(|| {
            let all = variable("XDG_CACHE_HOME").map_or(home().join(".cache"), PathBuf::from);
            all.join("debuginfod_client")
        });
        Some(Self { servers: servers.map(str::to_owned).collect(), cache, problems: Vec::new() })
    }

    pub fn fetch(&mut self, id: &str, artifact: Artifact) -> Option<PathBuf> {
        // It comes from a file that anyone may have written.
        (!id.is_empty() && id.bytes().all(|it| it.is_ascii_hexdigit())).then_some(())?;
        let name = match artifact {
            Artifact::Executable => "executable",
            Artifact::DebugInfo => "debuginfo",
        };
        let path = self.cache.join(id).join(name);
        let mut is_there = has_id(&path, id);
        self.servers.retain(|server| {
            let url = format!("{}/buildid/{id}/{name}", server.trim_end_matches('/'));
            let outcome = if is_there { Ok(true) } else { download(&url, id, &self.cache, &path) };
            let note = |error| self.problems.push(format!("nothing more from {server}: {error:#}"));
            outcome.map(|found| is_there = found).map_err(note).is_ok()
        });
        is_there.then_some(path)
    }
}

fn has_id(path: &Path, id: &str) -> bool {
    path.is_file() && build_id(path).is_ok_and(|found| found == id)
}

/// False if the server does not have it.
fn download(url: &str, id: &str, cache: &Path, path: &Path) -> Result<bool> {
    let draft = fs::create_dir_all(cache).and_then(|()| tempfile::NamedTempFile::new_in(cache));
    let draft = draft.with_context(|| format!("cannot write in {}", cache.display()))?;
    let number = |name| variable(name)?.trim().parse::<u64>().ok().map(|it| it.to_string());
    let patience = number("DEBUGINFOD_TIMEOUT").unwrap_or("90".into());
    let mut curl = Command::new("curl");
    curl.args(["--disable", "--silent", "--show-error", "--fail", "--location", "--globoff"]);
    curl.args(["--proto", "=file,http,https", "--proto-redir", "=http,https"]);
    curl.args(["--connect-timeout", &patience, "--speed-time", &patience, "--speed-limit", "1024"]);
    for (flag, name) in
        [("--max-filesize", "DEBUGINFOD_MAXSIZE"), ("--max-time", "DEBUGINFOD_MAXTIME")]
    {
        curl.args(number(name).into_iter().flat_map(|value| [flag.to_owned(), value]));
    }
    curl.arg("--output").arg(draft.path()).args(["--url", url]).stdin(Stdio::null());
    let output = curl.output().map_err(|error| match error.kind() {
        ErrorKind::NotFound => anyhow!("DEBUGINFOD_URLS needs curl, which is not installed"),
        _ => error.into(),
    })?;
    match output.status.code() {
        Some(0) => {}
        Some(code) if ABSENT.contains(&code) || code == TOO_LARGE => return Ok(false),
        _ => bail!("{}", String::from_utf8_lossy(&output.stderr).trim()),
    }
    ensure!(has_id(draft.path(), id), "it sent another file than the one with build id {id}");
    fs::create_dir_all(cache.join(id))?;
    draft.persist(path).map_err(|it| it.error)?;
    Ok(true)
}
