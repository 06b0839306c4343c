use crate::support::{Exits, Prefix, assert_contains};

#[test]
fn completions_and_man_pages_cover_the_subcommands() {
    let prefix = Prefix::without_library();
    for shell in ["bash", "zsh", "fish"] {
        assert_contains(&prefix.mymalloc(&format!("completions {shell}")).exits(0).out, "warmup");
    }
    prefix.mymalloc("man-pages man/man1").exits(0);
    assert_contains(&prefix.read("man/man1/mymalloc.1"), "compare");
    assert_contains(&prefix.read("man/man1/mymalloc-run.1"), "policy");
}
