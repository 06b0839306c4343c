//! Both subcommands say when the program's memory came from elsewhere.

use serde_json::Value;

use crate::support::{Exits, OTHER_ALLOCATOR, Prefix, assert_contains};

/// Builds `mapper`, `allocator`, and `static`, which allocates out of a preloaded library's reach.
fn with_programs() -> Prefix {
    let source = r"
        #include <stdlib.h>
        #include <string.h>
        #include <sys/mman.h>
        enum { SIZE = 64 << 20, RIGHTS = PROT_READ | PROT_WRITE, KIND = MAP_PRIVATE | MAP_ANON };
        int main(void) {
            return !memset(MAPS ? mmap(0, SIZE, RIGHTS, KIND, -1, 0) : malloc(SIZE), 1, SIZE);
        }";
    let prefix = Prefix::new();
    for options in ["-DMAPS=1 -o mapper", "-DMAPS=0 -o allocator", "-DMAPS=0 -static -o static"] {
        prefix.compile(options, source);
    }
    prefix
}

fn expect_warnings(words: &str) {
    let prefix = with_programs();
    let errors = |script| prefix.on_script(words, script).exits(0).errors;
    assert_contains(&errors("./mapper; true"), "mymalloc served almost nothing: at most ");
    assert_contains(&errors("./static; true"), "may have served almost nothing: a process reached");
    for script in ["./allocator; true", "true"] {
        assert!(!errors(script).contains("almost nothing"), "{script}");
    }
}

#[test]
fn a_report_says_so() {
    expect_warnings("run --report page.html");
}

#[test]
fn a_comparison_says_so() {
    expect_warnings("compare -n 1 --only mymalloc");
}

#[test]
fn only_a_warmup_writes_statistics() {
    let prefix = Prefix::new();
    let words = "compare -n 2 --only mymalloc";
    prefix.on_script(words, "printf '%s ' ${MYMALLOC_STATS:-none} >> seen").exits(0);
    assert_eq!(prefix.read("seen"), "json none none ");
}

#[test]
fn a_row_is_marked_if_its_allocator_lacks_a_call_that_a_library_needs() {
    let prefix = Prefix::new();
    let source = format!("{OTHER_ALLOCATOR} void *mallocx(size_t size) {{ return malloc(size); }}");
    prefix.compile("-shared -fPIC -o libothermalloc.so", &source);
    let source = "void *mallocx(long, int); void *get(void) { return mallocx(1, 0); }";
    prefix.compile("-shared -fPIC -o libuser.so -L. -lothermalloc", source);
    let source = "void *get(void); int main(void) { return !get(); }";
    prefix.compile("-o program -L. -luser -Wl,-rpath-link,.", source);

    let words = "compare --json -n 1 --only glibc,mymalloc,other --with other=libothermalloc.so";
    let mut command = prefix.mymalloc(words);
    let streams = command.arg("./program").env("LD_LIBRARY_PATH", prefix.path("")).exits(0);
    assert_contains(&streams.errors, "under glibc, the program's calls of mallocx still go to");
    let results: Value = serde_json::from_str(&streams.out).unwrap();
    let is_marked = [0, 1, 2].map(|row| results["allocators"][row]["warning"].is_string());
    assert_eq!(is_marked, [true, false, false]);
}
