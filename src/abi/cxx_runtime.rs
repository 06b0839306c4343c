//! Finds the C++ runtime's own definition of an operator that we export.

use crate::destination;
use crate::inspect::profile::unwind::CallStack;
use crate::os::elf::Name;
use crate::os::loaded;
use core::ffi::{CStr, c_int, c_void};
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// Every operator takes up to three words and returns at most one. Unused ones are passed on unread.
type Operator = unsafe extern "C" fn(usize, usize, usize) -> *mut c_void;
type Address = NonNull<c_void>;

/// The C++ runtime's definition of one operator.
pub struct Fallback {
    name: Name,
    found: AtomicPtr<c_void>,
}

impl Fallback {
    pub const fn new(name: &str) -> Self {
        Self { name: Name::new(name), found: AtomicPtr::new(ptr::null_mut()) }
    }

    /// Enters the loader only the first time, and only if no runtime was loaded ahead of libc.
    #[inline(always)]
    pub fn call(&self, size: usize, second: usize, third: usize) -> *mut c_void {
        let found = NonNull::new(self.found.load(Relaxed));
        jump(found.unwrap_or_else(|| self.find_shared()).addr().get(), size, second, third)
    }

    /// Calls the very runtime that holds the calling code's new-handler.
    #[inline(always)]
    pub fn call_out_of_memory(&self, size: usize, second: usize, third: usize) -> *mut c_void {
        // Some runtimes round the size up to the alignment, and would wrap a huge one round to 0.
        jump(self.find_for_caller().addr().get(), size.min(isize::MAX as usize), second, third)
    }

    /// Passes over the operators of any allocator: ours, or one whose blocks we could not free.
    fn look_in(&self, scope: *mut c_void) -> Option<Address> {
        // SAFETY: the scope is an open handle or RTLD_NEXT, and the name ends in NUL.
        let address = unsafe { libc::dlsym(scope, self.name.text().as_ptr()) };
        NonNull::new(address).filter(|_| !loaded::is_an_allocators(self.name, address as usize))
    }

    /// Searches as the loader would without us: the global scope, then the caller's own. Each
    /// plugin may carry a runtime, so the answer is not kept.
    #[cold]
    #[inline(never)]
    fn find_for_caller(&self) -> Address {
        let in_caller = || {
            let library = open_calling_library()?;
            let found = self.look_in(library.as_ptr());
            // SAFETY: the handle is ours, and whoever runs the library's code holds another.
            unsafe { libc::dlclose(library.as_ptr()) };
            found
        };
        self.look_in(libc::RTLD_NEXT).or_else(in_caller).unwrap_or_else(|| self.find_shared())
    }

    /// A plugin's runtime is not in the global scope, and may even be hidden inside the plugin.
    #[cold]
    #[inline(never)]
    fn find_shared(&self) -> Address {
        const RUNTIMES: [(&CStr, c_int); 3] = [
            (c"libstdc++.so.6", libc::RTLD_NOLOAD),
            (c"libc++.so.1", libc::RTLD_NOLOAD),
            (c"libstdc++.so.6", 0),
        ];
        // The handles stay open, as the address is kept.
        let opened = RUNTIMES.iter().filter_map(|&(file, flags)| open(file, flags));
        let mut scopes = core::iter::once(libc::RTLD_NEXT).chain(opened.map(NonNull::as_ptr));
        let linked = loaded::linked_operator(self.name).and_then(|at| NonNull::new(at as _));
        let Some(found) = linked.or_else(|| scopes.find_map(|scope| self.look_in(scope))) else {
            destination::for_diagnostics()
                .complain("operator new needs a C++ runtime, and none is loaded");
            crate::os::task::abort();
        };
        self.found.store(found.as_ptr(), Relaxed);
        found
    }
}

#[inline(always)]
pub fn jump(operator: usize, first: usize, second: usize, third: usize) -> *mut c_void {
    // SAFETY: callers pass an operator or an allocation function, with the arguments that it takes.
    unsafe { core::mem::transmute::<usize, Operator>(operator)(first, second, third) }
}

fn open(file: &CStr, flags: c_int) -> Option<NonNull<c_void>> {
    // SAFETY: the name ends in NUL, and is that of a C++ runtime or of a library already loaded.
    NonNull::new(unsafe { libc::dlopen(file.as_ptr(), libc::RTLD_LAZY | flags) })
}

fn open_calling_library() -> Option<NonNull<c_void>> {
    let caller =
        *CallStack::capture_slowly().frames().iter().find(|&&frame| !loaded::is_our_code(frame))?;
    let mut info = MaybeUninit::<libc::Dl_info>::uninit();
    // SAFETY: on success dladdr has filled `info`, with a name that lives as long as the library.
    let file = unsafe {
        (libc::dladdr(caller as *const c_void, info.as_mut_ptr()) != 0)
            .then(|| CStr::from_ptr(info.assume_init().dli_fname))?
    };
    open(file, libc::RTLD_NOLOAD)
}
