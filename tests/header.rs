#[test]
fn committed_header_is_current() {
    let generated = include_str!(concat!(env!("OUT_DIR"), "/mymalloc.h"));
    let committed = include_str!("../include/mymalloc.h");
    assert!(generated == committed, "include/mymalloc.h is stale: run `make header`");
}
