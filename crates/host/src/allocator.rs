//! mimalloc, with Linux's transparent huge pages for large blocks only.
//!
//! Huge pages make a large index faster to build and to search. But the kernel clears a whole one at the first
//! touch, and small blocks are spread over many. That would be half the time of a query over a few megabytes.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::Arc;
use std::time::Duration;

use datafusion::execution::memory_pool::MemoryPool;
use mimalloc::MiMalloc;
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System};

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

/// The memory that the process has.
pub(crate) fn resident_bytes() -> usize {
    let (mut system, process) = (System::new(), Pid::from_u32(std::process::id()));
    let only_memory = ProcessRefreshKind::nothing().without_tasks().with_memory();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[process]), false, only_memory);
    system.process(process).map_or(0, |process| process.memory() as usize)
}

/// The part of that memory which is pages of mapped files, where the system tells that. It can take those back.
fn file_bytes() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kibibytes =
        |line: &str| line.strip_prefix("RssFile:")?.split_whitespace().next()?.parse::<usize>().ok();
    status.lines().find_map(kibibytes).unwrap_or(0) << 10
}

/// The rest of that memory.
pub(crate) fn own_bytes() -> usize {
    resident_bytes().saturating_sub(file_bytes())
}

/// Gives the memory that has been freed back to the system.
pub(crate) fn release_freed_memory() {
    // SAFETY: any thread may call this at any time.
    unsafe { libmimalloc_sys::mi_collect(true) };
}

/// Unmaps the pages of the program's code, which are read back from its file's cache as they are needed. The kernel maps many
/// around each that is used, and those that planned a query can be half of all that the process holds beside its pool.
fn release_code() {
    #[cfg(target_os = "linux")]
    {
        let range_of = |line: &str| {
            let (start, end) = line.split_once(" r-xp ")?.0.split_once('-')?;
            Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
        };
        let (maps, here) =
            (std::fs::read_to_string("/proc/self/maps").unwrap_or_default(), release_code as *const ());
        if let Some(code) = maps.lines().filter_map(range_of).find(|range| range.contains(&here.addr())) {
            // SAFETY: nothing writes to this mapping, so its file has the same bytes.
            unsafe {
                libc::madvise(here.with_addr(code.start).cast_mut().cast(), code.len(), libc::MADV_DONTNEED)
            };
        }
    }
}

/// Keeps the process near the `limit` of its `pool`.
///
/// mimalloc holds on to freed memory for a second, which is hundreds of megabytes while rows spill. To give it back at once
/// can double the time of a query. So a thread has that done only while the process is well past the limit.
pub fn stay_near(limit: usize, pool: Arc<dyn MemoryPool>) -> std::io::Result<()> {
    /// The program itself, and the buffers that no pool counts.
    const ALLOWANCE: usize = 96 << 20;
    /// More than the code that a running query uses.
    const CODE_BYTES: usize = 56 << 20;
    const INTERVAL: Duration = Duration::from_millis(5);
    /// The milliseconds for which freed memory is kept. mimalloc's bindings have no name for this option.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    without_huge_pages();
    // SAFETY: an option is one word, which mimalloc reads anew each time that it frees a page.
    let usual_delay = unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY) };
    let watch = move || {
        loop {
            std::thread::sleep(INTERVAL);
            let is_past = pool.reserved() > 0 && resident_bytes() > limit.saturating_add(ALLOWANCE);
            if is_past && file_bytes() > CODE_BYTES {
                release_code();
            }
            if is_past {
                release_freed_memory();
            }
            // SAFETY: as above.
            unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, if is_past { 0 } else { usual_delay }) };
        }
    };
    std::thread::Builder::new().name("random-join-memory".into()).spawn(watch).map(drop)
}

/// Each huge page that is partly used counts in full, which a process with a memory limit cannot afford. If the
/// kernel refuses, they stay on.
fn without_huge_pages() {
    #[cfg(target_os = "linux")]
    {
        let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
        // SAFETY: this request sets a flag of the process, and takes no pointers.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, on, unused, unused, unused) };
    }
}
