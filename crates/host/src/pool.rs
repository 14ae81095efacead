//! The memory pool of a session that has been given no limit, so that a huge input gets an error and no abort.
//!
//! Reservations are a poor measure of a whole process. They count a buffer again for each operator that shares it, and leave
//! out tables in memory. So this pool goes by the memory that the process really has.

use std::fmt;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use datafusion::common::{human_readable_size, resources_err};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation, UnboundedMemoryPool};
use sysinfo::System;

use crate::allocator::{own_bytes, release_freed_memory};

/// The tenths of the machine's memory that the process may have.
const TENTHS: usize = 9;

/// The most memory that the machine and the process's control groups allow.
pub fn machine_memory() -> Option<usize> {
    static BYTES: LazyLock<Option<usize>> = LazyLock::new(|| {
        let mut system = System::new();
        system.refresh_memory();
        let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let of_groups = limits_of_groups(&groups, Path::new("/sys/fs/cgroup"));
        of_groups.into_iter().chain(usize::try_from(system.total_memory())).filter(|&bytes| bytes > 0).min()
    });
    *BYTES
}

/// The limits of some control `groups`, as Linux lists them, and of all groups above those. `sysinfo` reads only the root's.
fn limits_of_groups(groups: &str, root: &Path) -> Vec<usize> {
    let mut limits = Vec::new();
    for line in groups.lines() {
        let (group, folder, file) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => (group, "", "memory.max"),
            [_, "memory", group] => (group, "memory", "memory.limit_in_bytes"),
            _ => continue,
        };
        let limit_of = |group: &Path| {
            std::fs::read_to_string(root.join(folder).join(group).join(file))
                .ok()?
                .trim()
                .parse::<usize>()
                .ok()
        };
        limits.extend(Path::new(group.trim_start_matches('/')).ancestors().filter_map(limit_of));
    }
    limits
}

/// A pool that refuses what would take the process past most of the machine's memory.
pub fn machine_pool() -> Arc<dyn MemoryPool> {
    match machine_memory() {
        Some(bytes) => Arc::new(MachinePool::new(bytes / 10 * TENTHS, own_bytes)),
        None => Arc::new(UnboundedMemoryPool::default()),
    }
}

#[derive(Debug)]
struct MachinePool {
    limit: usize,
    own_bytes: fn() -> usize,
    reserved: AtomicUsize,
    /// What may be granted before the process is measured again.
    unmeasured: AtomicUsize,
}

impl MachinePool {
    fn new(limit: usize, own_bytes: fn() -> usize) -> Self {
        Self { limit, own_bytes, reserved: AtomicUsize::new(0), unmeasured: AtomicUsize::new(0) }
    }

    fn has_room_for(&self, bytes: usize) -> bool {
        // An operator that has spilled must be able to go on, whatever else the process holds.
        let is_little = self.reserved().saturating_add(bytes) <= self.limit / 4;
        if is_little || self.unmeasured.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok()
        {
            return true;
        }
        let measure = || self.limit.saturating_sub((self.own_bytes)()).checked_sub(bytes);
        let left = measure().or_else(|| {
            release_freed_memory();
            measure()
        });
        self.unmeasured.store(left.unwrap_or(0) / 4, Relaxed);
        left.is_some()
    }
}

impl fmt::Display for MachinePool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}({})", self.name(), human_readable_size(self.limit))
    }
}

impl MemoryPool for MachinePool {
    fn name(&self) -> &'static str {
        "machine"
    }

    fn grow(&self, _: &MemoryReservation, additional: usize) {
        self.reserved.fetch_add(additional, Relaxed);
    }

    fn shrink(&self, _: &MemoryReservation, shrink: usize) {
        self.reserved.fetch_sub(shrink, Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        if !self.has_room_for(additional) {
            return resources_err!(
                "{} more for {} would take this process past {}, which is most of the machine's memory",
                human_readable_size(additional),
                reservation.consumer().name(),
                human_readable_size(self.limit)
            );
        }
        self.grow(reservation, additional);
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.reserved.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::execution::memory_pool::MemoryConsumer;

    use super::*;

    #[test]
    fn the_process_decides_and_not_its_reservations() {
        static OWN: AtomicUsize = AtomicUsize::new(100);
        let pool: Arc<dyn MemoryPool> = Arc::new(MachinePool::new(1000, || OWN.load(Relaxed)));
        let memory = MemoryConsumer::new("test").register(&pool);
        assert!(memory.try_grow(901).is_err());
        // These count the same bytes three times.
        (0..3).for_each(|_| memory.try_grow(600).unwrap());
        OWN.store(950, Relaxed);
        assert!(memory.try_grow(100).unwrap_err().to_string().contains("most of the machine's memory"));
        memory.free();
        assert!(memory.try_grow(250).is_ok() && memory.try_grow(100).is_err());
    }

    #[test]
    fn every_group_above_the_process_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in
            [("a/b/memory.max", "max\n"), ("a/memory.max", "7\n"), ("memory/c/memory.limit_in_bytes", "9\n")]
        {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, limit).unwrap();
        }
        assert_eq!(limits_of_groups("4:memory:/c\n3:cpu:/a\n0::/a/b\n", root.path()), [9, 7]);
        assert!((1..machine_memory().unwrap()).contains(&own_bytes()));
    }
}
