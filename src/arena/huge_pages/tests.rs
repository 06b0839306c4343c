//! Samples of the tests' own pages, which leave the process's evidence alone.

use super::*;

/// Pages that nothing has touched.
struct Pages(Range<usize>);

impl Pages {
    fn new(count: usize) -> Self {
        let start = memory::map_table(count * memory::page_size()).unwrap();
        Self(start..start + count * memory::page_size())
    }

    fn address(&self, page: usize) -> usize {
        self.0.start + page * memory::page_size()
    }

    fn write(&self, page: usize, offset: usize) {
        // SAFETY: callers pass a place in these pages.
        unsafe { ((self.address(page) + offset) as *mut u8).write_volatile(1) };
    }

    fn protect(&self, page: usize) {
        // SAFETY: the page is ours, and nothing refers to it.
        let status = unsafe { libc::mprotect(self.address(page) as _, 1, libc::PROT_NONE) };
        assert_eq!(status, 0);
    }

    fn is_written(&self, page: usize) -> Option<bool> {
        Reader::new().is_written(self.address(page))
    }

    fn verdict(&self, count: usize) -> Verdict {
        let pages = core::array::from_fn(|page| self.address(page));
        Sample { pages, count, ..Sample::NONE }.read()
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: the pages are ours.
        assert!(unsafe { memory::unmap(self.0.clone()) });
    }
}

#[test]
fn any_byte_makes_its_own_page_written() {
    for offset in [0, 1023, 1024, memory::page_size() - 1] {
        let pages = Pages::new(3);
        pages.write(1, offset);
        assert_eq!([0, 1, 2].map(|page| pages.is_written(page)), [false, true, false].map(Some));
    }
}

#[test]
fn a_page_that_was_only_read_is_not_written() {
    let pages = Pages::new(1);
    // SAFETY: the page is ours.
    assert_eq!(unsafe { (pages.address(0) as *const u8).read_volatile() }, 0);
    assert_eq!(pages.is_written(0), Some(false));
}

#[test]
fn a_guard_page_is_no_evidence_and_no_fault() {
    let pages = Pages::new(SAMPLE_PAGES);
    (0..SAMPLE_PAGES).for_each(|page| pages.write(page, 0));
    pages.protect(1);
    assert_eq!([0, 1].map(|page| pages.is_written(page)), [Some(true), None]);
    assert_eq!(pages.verdict(SAMPLE_PAGES).written, SAMPLE_PAGES - 1);
}

#[test]
fn a_verdict_is_exact_if_dense_and_never_too_high() {
    let mut random = fastrand::Rng::with_seed(0);
    for count in (1..2 * SAMPLE_PAGES).cycle().take(200) {
        let (pages, sampled, density) =
            (Pages::new(SAMPLE_PAGES), count.min(SAMPLE_PAGES), random.u8(..));
        let chosen = (0..sampled).filter(|_| random.u8(..) <= density);
        let written = chosen.inspect(|&page| pages.write(page, 0)).count();
        let verdict = pages.verdict(count);
        assert!(verdict.pages == sampled && verdict.written <= written);
        assert!(verdict.written == written || !huge::may_be_dense(sampled - written, sampled));
    }
}

/// Whether the kernel has huge pages as advised for `address`.
fn is_advised(address: usize) -> bool {
    let maps = std::fs::read_to_string("/proc/self/smaps").unwrap();
    let covers = |line: &str| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        let [start, end] = [start, end].map(|it| usize::from_str_radix(it, 16).ok());
        Some((start?..end?).contains(&address))
    };
    let mut lines = maps.lines().skip_while(|line| covers(line) != Some(true));
    lines.find(|line| line.starts_with("VmFlags")).unwrap().contains(" hg")
}

#[test]
fn advice_above_a_returned_hole_stays() {
    let (huge, mut advisor) = (huge_pages::size(), Advisor::default());
    let pages = Pages::new(4 * huge / memory::page_size());
    let starts = [0, 1, 2].map(|it| pages.0.start.next_multiple_of(huge) + it * huge);
    advisor.request(starts[0]..starts[2] + huge);
    let are_supported = is_advised(starts[0]);
    advisor.withdraw(starts[1] + 1);
    assert_eq!(starts.map(is_advised), [false, false, are_supported]);
    assert_eq!(advisor.latest, starts[2]..starts[2] + huge);
    advisor.withdraw(usize::MAX);
    assert_eq!((starts.map(is_advised), advisor.ranges), ([false; 3], 0));
}
