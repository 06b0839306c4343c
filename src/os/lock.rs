//! A futex lock that never allocates, and that fork handlers can hold without a guard.

use super::syscall::syscall;
use super::task::{is_alone, is_only_thread, this_thread};
use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicUsize, compiler_fence};
use core::time::Duration;

const OPEN: u32 = 0;
const HELD: u32 = 1;
const WAITED_FOR: u32 = 2;
const SPINS: u32 = if cfg!(loom) { 1 } else { 200 };

static STUCK_AFTER_MS: AtomicU32 = AtomicU32::new(3000);

/// Sets how many milliseconds [`Lock::is_stuck`] waits, and gives the former number.
pub fn set_patience(ms: u32) -> u32 {
    STUCK_AFTER_MS.swap(ms, Relaxed)
}

/// Mutual exclusion around a `T`.
pub struct Lock<T> {
    state: AtomicU32,
    /// The thread that holds the lock for a fork, or 0.
    forker: AtomicUsize,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only through a guard, and there is one guard at a time.
unsafe impl<T: Send> Sync for Lock<T> {}

/// Access to a locked value.
pub struct Guard<'a, T> {
    lock: &'a Lock<T>,
    unlocks: bool,
}

impl<T> Lock<T> {
    pub const fn new(value: T) -> Self {
        Self {
            state: AtomicU32::new(OPEN),
            forker: AtomicUsize::new(0),
            value: UnsafeCell::new(value),
        }
    }

    /// For those who read it from outside the process.
    #[cfg(not(loom))]
    pub const fn as_ptr(&self) -> *const T {
        self.value.get()
    }

    #[inline]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        if is_only_thread() {
            // The word still tells a signal handler that the lock is taken.
            (self.state.load(Relaxed) == OPEN).then(|| self.state.store(HELD, Relaxed))?;
            compiler_fence(SeqCst);
        } else {
            self.state.compare_exchange(OPEN, HELD, Acquire, Relaxed).ok()?;
        }
        Some(Guard { lock: self, unlocks: true })
    }

    /// The same, but it writes nothing while the lock is taken: for a lock that many keep trying.
    #[inline]
    pub fn lock_if_open(&self) -> Option<Guard<'_, T>> {
        (self.state.load(Relaxed) == OPEN).then(|| self.try_lock())?
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        self.try_lock().unwrap_or_else(|| self.wait())
    }

    #[cold]
    fn wait(&self) -> Guard<'_, T> {
        if self.forker.load(Relaxed) == this_thread() {
            return Guard { lock: self, unlocks: false };
        }
        for _ in 0..SPINS {
            if let Some(guard) = self.lock_if_open() {
                return guard;
            }
            core::hint::spin_loop();
        }
        while self.state.swap(WAITED_FOR, Acquire) != OPEN {
            sleep_while(&self.state, WAITED_FOR, None);
        }
        Guard { lock: self, unlocks: true }
    }

    /// Whether the lock stays taken for seconds on end, as it does when a signal handler has
    /// interrupted its holder. A lone thread need not wait to know.
    pub fn is_stuck(&self) -> bool {
        if self.try_lock().is_some() {
            return false;
        } else if is_alone() {
            // A holder that has just ended has let go.
            return self.try_lock().is_none();
        }
        let deadline = super::clock::now_ms() + u64::from(STUCK_AFTER_MS.load(Relaxed));
        while self.try_lock().is_none() {
            if super::clock::now_ms() > deadline {
                return true;
            }
            // The holder may need this processor.
            nap(Duration::from_micros(50));
        }
        false
    }

    /// Keeps other threads out until [`Self::release_after_fork`]. This thread can still lock, as
    /// it must when another library's fork handler allocates.
    pub fn hold_for_fork(&self) {
        core::mem::forget(self.lock());
        self.forker.store(this_thread(), Relaxed);
    }

    /// The same, but gives up after about so many milliseconds, and then returns false.
    #[cfg(not(loom))]
    pub fn hold_for_fork_within(&self, ms: usize) -> bool {
        let is_held = || self.forker.load(Relaxed) == this_thread();
        for _ in (0..ms).take_while(|_| !is_held()) {
            match self.try_lock().map(core::mem::forget) {
                Some(()) => self.forker.store(this_thread(), Relaxed),
                None => nap(Duration::from_millis(1)),
            }
        }
        is_held()
    }

    /// Does nothing unless this thread holds the lock for a fork.
    pub fn release_after_fork(&self) {
        if self.forker.load(Relaxed) == this_thread() {
            self.forker.store(0, Relaxed);
            drop(Guard { lock: self, unlocks: true });
        }
    }
}

impl<T> Guard<'_, T> {
    /// Lets other threads have the lock while `task` runs.
    pub fn unlocked<R>(&mut self, task: impl FnOnce() -> R) -> R {
        drop(Guard { lock: self.lock, unlocks: self.unlocks });
        let result = task();
        core::mem::forget(self.lock.lock());
        result
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;
    fn deref(&self) -> &T {
        // SAFETY: the guard proves that the lock is held.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard proves that the lock is held.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if !self.unlocks {
            return;
        }
        if is_only_thread() {
            self.lock.state.store(OPEN, Release);
        } else if self.lock.state.swap(OPEN, Release) == WAITED_FOR {
            wake_one(&self.lock.state);
        }
    }
}

/// Sleeps while `word` holds `value`, for at most `seconds`. May return early.
pub fn sleep_while(word: &AtomicU32, value: u32, seconds: Option<u32>) {
    sleep_briefly_while(word, value, seconds.map(|seconds| Duration::from_secs(seconds.into())));
}

/// The same for any span of time.
pub fn sleep_briefly_while(word: &AtomicU32, value: u32, most: Option<Duration>) {
    let timeout = most
        .map(|it| libc::timespec { tv_sec: it.as_secs() as _, tv_nsec: it.subsec_nanos().into() });
    let timeout = timeout.as_ref().map_or(0, |time| core::ptr::from_ref(time) as usize);
    let wait = (libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: the word and the timeout outlive the call. Every error means "look again".
    let _ = unsafe {
        syscall(libc::SYS_futex, [word.as_ptr() as usize, wait, value as usize, timeout])
    };
}

/// May return early.
pub fn nap(span: Duration) {
    sleep_briefly_while(&AtomicU32::new(0), 0, Some(span));
}

/// Wakes one thread that sleeps on `word`.
#[cold]
pub fn wake_one(word: &AtomicU32) {
    let wake = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: waking touches no memory, and cannot fail on a valid word.
    let _ = unsafe { syscall(libc::SYS_futex, [word.as_ptr() as usize, wake, 1]) };
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    fn sleeps() -> i64 {
        // SAFETY: all zeroes is a valid value, which the call replaces.
        unsafe {
            let mut usage: libc::rusage = core::mem::zeroed();
            assert_eq!(libc::getrusage(libc::RUSAGE_THREAD, &mut usage), 0);
            usage.ru_nvcsw
        }
    }

    #[test]
    fn waiting_to_call_a_lock_stuck_leaves_the_processor_to_its_holder() {
        let lock = Lock::new(());
        let _held = lock.lock();
        let ask = || {
            let before = sleeps();
            (lock.is_stuck(), sleeps() - before > 10)
        };
        assert_eq!(std::thread::scope(|scope| scope.spawn(ask).join().unwrap()), (true, true));
    }
}
