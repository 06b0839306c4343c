//! Names from outside a program's file, and profiles that carry them.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    process::Command,
    sync::mpsc,
    thread,
};

use flate2::read::GzDecoder;

use crate::support::*;

const ID: &str = "0123456789abcdef0123456789abcdef01234567";
const SOURCE: &str = "#include <stdlib.h>\nvoid *volatile sink;\n\
    __attribute__((noipa)) static void hoard(void) { sink = malloc(8 << 20); }\n\
    int main(void) { hoard(); sink = 0; }\n";

/// With a stripped `app`, its profile, and the folder `store` laid out as a server's.
fn stripped() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("app.c", SOURCE);
    let script = format!(
        "cc -g -O1 -Wl,--build-id=0x{ID} app.c -o app && at=store/buildid/{ID} && mkdir -p $at && \
         objcopy --only-keep-debug app $at/debuginfo && strip app && cp app $at/executable"
    );
    scratch.command("sh", &["-c", &script]).succeeds();
    scratch.preloaded(&["PROFILE=app.prof"], &["./app"]).succeeds();
    scratch
}

fn top(scratch: &Scratch, urls: &str) -> Command {
    let mut top = scratch.mymalloc(&["top", "app.prof"]);
    top.env("DEBUGINFOD_URLS", urls).env("XDG_CACHE_HOME", scratch.path("cache"));
    top.env("HOME", scratch.path("")).env_remove("DEBUGINFOD_CACHE_PATH").env("no_proxy", "*");
    top
}

#[test]
fn debuginfod_is_asked_only_when_it_is_named_and_then_its_cache() {
    let scratch = stripped();
    let url = format!("file://{}", scratch.path("store").display()).replace(' ', "%20");
    assert!(!top(&scratch, " ").succeeds().contains("hoard"));
    assert_contains(
        &top(&scratch, &format!("file:///nowhere {url}/")).succeeds(),
        "hoard  app.c:3",
    );
    assert!(scratch.path(&format!("cache/debuginfod_client/{ID}/debuginfo")).is_file());
    assert_contains(&top(&scratch, "file:///nowhere").succeeds(), "hoard  app.c:3");
    assert!(!top(&scratch, "").succeeds().contains("hoard"));
}

/// Answers with the file that `find` gives for a path, and tells which paths were asked for.
fn serve(
    find: impl Fn(&str) -> Option<Vec<u8>> + Send + 'static,
) -> (String, mpsc::Receiver<String>) {
    let (listener, (tell, asked)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut client in listener.incoming().map(Result::unwrap) {
            let lines = BufReader::new(&client).lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let path = head[0].split(' ').nth(1).unwrap();
            let (status, body) = find(path).map_or((404, Vec::new()), |body| (200, body));
            let _ = tell.send(path.to_owned());
            write!(client, "HTTP/1.0 {status} -\r\nContent-Length: {}\r\n\r\n", body.len())
                .unwrap();
            client.write_all(&body).unwrap();
        }
    });
    (url, asked)
}

#[test]
fn a_server_gives_the_program_too_and_a_wrong_file_is_refused() {
    let scratch = stripped();
    fs::remove_file(scratch.path("app")).unwrap();
    let (liar, lies) = serve(|_| fs::read("/bin/sh").ok());
    assert_contains(&top(&scratch, &liar).reports(), "it sent another file");
    assert_eq!(lies.try_iter().count(), 1);

    let store = scratch.path("store");
    let (url, asked) = serve(move |path| fs::read(store.join(&path[1..])).ok());
    assert_contains(&top(&scratch, &url).succeeds(), "hoard  app.c:3");
    let ours: Vec<_> = asked.try_iter().filter(|path| path.contains(ID)).collect();
    assert_eq!(ours, ["executable", "debuginfo"].map(|name| format!("/buildid/{ID}/{name}")));
}

#[test]
fn the_symbols_in_gnu_debugdata_are_read() {
    let scratch = stripped();
    let script = format!(
        "objcopy --strip-debug store/buildid/{ID}/debuginfo mini && xz mini && \
         objcopy --add-section .gnu_debugdata=mini.xz app"
    );
    scratch.command("sh", &["-c", &script]).succeeds();
    assert_contains(&top(&scratch, "").succeeds(), "hoard  app+0x");
}

pub fn unpacked(bytes: &[u8]) -> String {
    let mut plain = Vec::new();
    GzDecoder::new(bytes).read_to_end(&mut plain).unwrap();
    String::from_utf8_lossy(&plain).into_owned()
}

#[test]
fn pprof_replaces_only_a_file_of_its_own() {
    let scratch = stripped();
    for _ in 0..2 {
        scratch.mymalloc(&["pprof", "app.prof"]).succeeds();
    }
    assert_contains(&unpacked(&fs::read(scratch.path("heap.pb.gz")).unwrap()), "inuse_space");
    scratch.command("gzip", &["app.c"]).succeeds();
    for other in ["app.prof", "app.c.gz"] {
        let refusal = scratch.mymalloc(&["pprof", "app.prof", "-o", other]).fails();
        assert_contains(&refusal, "not a pprof file of mymalloc's");
    }
}

#[test]
#[ignore = "needs go"]
fn pprof_names_cxx_functions_without_the_program() {
    let scratch = Scratch::new();
    let source = "#include <vector>\nstruct Cache { std::vector<char> bytes; \
        __attribute__((noipa)) void fill() { bytes.resize(8 << 20); } };\n\
        int main() { (new Cache)->fill(); }";
    scratch.write("app.cpp", source);
    scratch.command("c++", &["-g", "-O1", "app.cpp", "-o", "app"]).succeeds();
    scratch.preloaded(&["PROFILE=app.prof"], &["./app"]).succeeds();
    scratch.mymalloc(&["pprof", "app.prof"]).succeeds();
    fs::remove_file(scratch.path("app")).unwrap();
    let go = ["tool", "pprof", "-top", "-lines", "-unit=MB", "-inuse_space", "heap.pb.gz"];
    let table = scratch.command("go", &go).succeeds();
    let row = table.lines().find(|row| row.contains("Cache::fill app.cpp:2")).expect(&table);
    assert_near(
        row.split_whitespace().nth(3).unwrap().trim_end_matches("MB").parse().unwrap(),
        8.0,
        0.1,
    );
}
