//! mimalloc, with Linux's transparent huge pages for large blocks only.
//!
//! Huge pages make a large index faster to build and to search. But the kernel clears a whole one at the first
//! touch, and small blocks are spread over many. That would be half the time of a query over a few megabytes.

use std::alloc::{GlobalAlloc, Layout};

use mimalloc::MiMalloc;

/// The allocator of the shell and Python, for `#[global_allocator]`.
pub struct Allocator;

// SAFETY: every block comes from mimalloc and goes back to it, and advice changes no byte of one.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        advised(unsafe { MiMalloc.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        advised(unsafe { MiMalloc.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        unsafe { MiMalloc.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}

/// Asks for huge pages under those parts of a `block` that they fill. If the kernel refuses, it has small ones.
#[inline]
fn advised(block: *mut u8, size: usize) -> *mut u8 {
    const HUGE_PAGE: usize = 2 << 20;
    #[cfg(target_os = "linux")]
    if size >= 2 * HUGE_PAGE && !block.is_null() {
        let skipped = block.addr().next_multiple_of(HUGE_PAGE) - block.addr();
        let filled = (size - skipped) / HUGE_PAGE * HUGE_PAGE;
        // SAFETY: the range lies within the block.
        unsafe { libc::madvise(block.wrapping_add(skipped).cast(), filled, libc::MADV_HUGEPAGE) };
    }
    block
}

/// Each huge page that is partly used counts in full, which a process with a memory limit cannot afford. If the
/// kernel refuses, they stay on.
pub fn without_huge_pages() {
    #[cfg(target_os = "linux")]
    {
        let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
        // SAFETY: this request sets a flag of the process, and takes no pointers.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, on, unused, unused, unused) };
    }
}
