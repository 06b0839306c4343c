//! Opens a page in chromium.

use std::os::unix::fs::MetadataExt;

use crate::support::{Run, Scratch};

/// Runs `script` at the end of the page, in a frame `width` pixels wide, and gives the lines that
/// it passes to `tell`, and any error of the page's own scripts.
pub fn probe(scratch: &Scratch, page: &str, width: u32, script: &str) -> String {
    const LISTENER: &str = "<script>\
        const tell = (line) => parent.document.body.append(`${line}\\n`);\
        addEventListener('error', (event) => tell(`ERROR ${event.message}`));</script>";
    let page = scratch.read(page).replace("<body>", &format!("<body>{LISTENER}"));
    let page = page.replace("</body>", &format!("<script>{script}</script></body>"));
    scratch.write("probed.html", page);
    // A window cannot be as narrow as a phone.
    scratch
        .write("frame.html", format!("<iframe src=probed.html width={width} height=900></iframe>"));

    let mut browser = scratch.command("chromium", &["--headless", "--user-data-dir=browser"]);
    browser.args(["--disable-gpu", "--disable-background-networking", "--no-first-run"]);
    browser.args([
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
    ]);
    if scratch.path("frame.html").metadata().unwrap().uid() == 0 {
        browser.arg("--no-sandbox");
    }
    let seen = browser.arg("--dump-dom").arg(scratch.path("frame.html")).succeeds();
    assert!(!seen.contains("ERROR"), "{seen}");
    seen.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&")
}
