//! A report in a real browser.

use crate::{
    browser::Browser,
    forge,
    report::service,
    support::{Run, assert_contains},
};

const VIEW: &str = "document.querySelector('.view:not([hidden])')";

#[test]
#[ignore = "needs chromium"]
fn the_page_works_on_a_laptop_and_on_a_phone() {
    let scratch = service("<b>; 7");
    let mut worker = forge::statistics("worker", 9, &[[1, 5, 1, 1, 0]]);
    worker["arguments"] = serde_json::json!(["--name", "x".repeat(200)]);
    scratch.write("files/worker", worker.to_string());
    scratch.write("files/worker.prof", forge::profile("worker", 9, 1, &[(&[0x10], 1, 1)]));
    scratch.mymalloc(&["report", "files"]).succeeds();
    let mut browser = Browser::new(&scratch, "report.html");
    for (width, theme) in [(1280, "light"), (320, "dark")] {
        browser.open(width, theme);
        by_keyboard(&mut browser);
        browser.open(width, theme);
        by_pointer(&mut browser);
        let seen = browser.probe(include_str!("contrast_probe.js"));
        assert_eq!(seen, format!("theme: {theme}"));
    }
}

fn by_pointer(browser: &mut Browser) {
    let seen = browser.probe(include_str!("report_probe.js"));
    for line in [
        "overflows: false; images: 0",
        "requests: 0; title: Memory of <b>; 7",
        "timeline: After 30 s|Process RSS: 120.0 MiB|Heap resident: 110.0 MiB|Live: 100.0 MiB",
        "burst: 75%; <b>; 7+0x30|75.0 MiB, 75.0%",
        "zoomed: 100%; frames: 3",
        "zoomed out: 75%",
        "0X10: Matched 15.0 MiB, 15.0%",
        "0x(10|30): Matched 90.0 MiB, 90.0%",
        "((: No frame matches",
        "At the peak: Matched 100.0 MiB, 100.0%",
        "At the end: Matched 40.0 MiB",
        "Kept growing: Matched 25.0 MiB",
        "All allocated: Matched 140.0 MiB",
    ] {
        assert_contains(&seen, line);
    }
    let zoom =
        |browser: &mut Browser| browser.ask(&format!("{VIEW}.querySelector('.zoom').innerText"));
    browser.click(&format!(
        "[...{VIEW}.querySelectorAll('g')].find((it) => /0x30$/.test(it.textContent))"
    ));
    assert_contains(&zoom(browser), "Zoomed to <b>; 7+0x30");
    browser.click(&format!("{VIEW}.querySelector('.zoom button')"));
    assert!(!zoom(browser).contains("Zoomed"));
}

fn by_keyboard(browser: &mut Browser) {
    let tip = "document.querySelector('#tip:not([hidden])')?.textContent";
    let zoom = &format!("{VIEW}.querySelector('.zoom').innerText");
    let frames = &format!(
        "[...{VIEW}.querySelectorAll('g')].filter((it) => it.checkVisibility())\
         .map((it) => it.classList.contains('match') ? 'match' : 'other').sort().join()"
    );
    let other_search = "document.querySelector('#process-1[open] input').value";
    for (keys, question, answer) in [
        // Past the two links of the overview and the first heading.
        ("Tab Tab Tab Tab", tip, "After 1 min\nProcess RSS: 60.0 MiB"),
        ("ArrowLeft", tip, "After 30 s\nProcess RSS: 120.0 MiB"),
        ("Tab Tab 0 x [ 1 3 ] 0", zoom, "Matched 90.0 MiB, 90.0%"),
        ("Tab ArrowDown ArrowDown", tip, "<b>; 7+0x30\n75.0 MiB, 75.0%"),
        ("ArrowLeft ArrowLeft Enter", zoom, "Zoomed to <b>; 7+0x10"),
        ("ArrowUp", zoom, "Matched 90.0 MiB, 90.0%; 15.0 MiB in this zoom"),
        ("ArrowUp", frames, "match,other,other"),
        ("Escape", frames, "match,match,other,other,other"),
        ("ArrowDown ArrowDown Enter", frames, "match,other,other"),
        ("Shift+Tab", "document.activeElement.textContent", "Reset zoom"),
        ("Enter", frames, "match,match,other,other,other"),
        ("Shift+Tab Shift+Tab ArrowRight", zoom, "Matched 30.0 MiB, 75.0%"),
        ("ArrowRight", zoom, "Matched 25.0 MiB, 100.0%"),
        ("Tab Tab Tab", tip, "Used block, 40.0 MiB"),
        ("Tab Enter", other_search, "0x[13]0"),
    ] {
        browser.press(keys);
        let seen = browser.ask(question);
        assert!(seen.contains(answer), "after {keys}: {seen:?} lacks {answer:?}");
    }
}
