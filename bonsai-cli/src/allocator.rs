//! The shell's allocator: mimalloc, with huge pages for large blocks only.
//!
//! Huge pages speed up large trees. For small blocks, they would make a session's first queries
//! wait while megabytes that nothing uses are cleared.

use std::alloc::{GlobalAlloc, Layout};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use libmimalloc_sys::{
    mi_malloc_small, mi_option_max_warnings, mi_option_set, mi_option_set_default, mi_option_t,
    mi_option_use_numa_nodes,
};
use mimalloc::MiMalloc;

/// The bindings do not name this option, but they do name the one after it.
const PURGE_DELAY: mi_option_t = mi_option_use_numa_nodes - 1;
const PURGE_DELAY_MS: std::ffi::c_long = 10_000;
const THRIFTY_PURGE_DELAY_MS: std::ffi::c_long = 100;
/// Nor do they name this one: how many KiB of addresses are set aside at a time, which is 1 GiB unless it is set.
const ARENA_RESERVE: mi_option_t = mi_option_max_warnings + 3;
const SMALL_ARENA_KIB: std::ffi::c_long = 64 << 10;

static IS_LIMITED: AtomicBool = AtomicBool::new(false);

/// Well within what `mi_malloc_small` takes.
const SMALL_BYTES: usize = 512;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

struct Allocator;

// SAFETY: every call goes to mimalloc, and advice does not alter a block.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() <= size_of::<usize>() && layout.size() < SMALL_BYTES {
            // SAFETY: any block is aligned to a word. Planning makes many of these, and this skips the checks.
            return granted(unsafe { mi_malloc_small(layout.size()) }.cast());
        }
        // SAFETY: the caller's promises are passed on.
        advised(granted(unsafe { MiMalloc.alloc(layout) }), layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for `alloc`.
        advised(granted(unsafe { MiMalloc.alloc_zeroed(layout) }), layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as for `alloc`.
        advised(granted(unsafe { MiMalloc.realloc(block, layout, size) }), size)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as for `alloc`.
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}

#[inline]
fn granted(block: *mut u8) -> *mut u8 {
    if block.is_null() && IS_LIMITED.load(Ordering::Relaxed) {
        out_of_addresses();
    }
    block
}

/// Rust would abort, and not say why. This must not allocate.
#[cold]
fn out_of_addresses() -> ! {
    let message = "Out of memory: the process has reached its ulimit. With a lower --memory-limit, queries use the disk.\n";
    let _ = std::io::stderr().write_all(message.as_bytes());
    // SAFETY: it ends the process at once, and runs nothing that might allocate.
    unsafe { libc::_exit(1) }
}

#[cfg(target_os = "linux")]
#[inline]
fn advised(block: *mut u8, size: usize) -> *mut u8 {
    const HUGE_PAGE: usize = 2 << 20;
    if size >= HUGE_PAGE / 2 && !block.is_null() {
        let before = block.addr() % HUGE_PAGE;
        let length = (before + size).next_multiple_of(HUGE_PAGE);
        // SAFETY: this advice changes no contents or protection, so the range may be any.
        unsafe { libc::madvise(block.wrapping_sub(before).cast(), length, libc::MADV_HUGEPAGE) };
    }
    block
}

#[cfg(not(target_os = "linux"))]
fn advised(block: *mut u8, _: usize) -> *mut u8 {
    block
}

/// Call it before threads start. `is_limited` says whether the process's address space is.
pub fn tune(is_limited: bool) {
    // Getting freed memory from the system again can take a quarter of a join's time, so it is kept a while.
    // SAFETY: the option exists, and no other thread is using the allocator yet.
    unsafe { mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MS) };
    IS_LIMITED.store(is_limited, Ordering::Relaxed);
    if is_limited {
        // SAFETY: likewise. Threads' stacks will need the addresses.
        unsafe { mi_option_set_default(ARENA_RESERVE, SMALL_ARENA_KIB) };
    }
}

/// Under a memory limit, what is freed goes back soon. Call it before threads start.
pub fn be_thrifty() {
    // SAFETY: the option exists, and no other thread is using the allocator yet.
    unsafe { mi_option_set(PURGE_DELAY, THRIFTY_PURGE_DELAY_MS) };
}
