//! `glanced`, the daemon that runs one node. This file only chooses and tunes its memory allocator.

#[cfg(fuzzing)]
compile_error!("`--cfg fuzzing` lets checksums be skipped; take it out of RUSTFLAGS to build this");

/// The daemon uses jemalloc, which keeps allocations of different sizes apart. glibc's allocator puts
/// small, long-lived allocations into the holes that freed blocks leave, so its memory use keeps growing.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// These options keep jemalloc from holding on to memory.
///
/// Freed pages go back to the system within a second, even if the node then idles. There is only one
/// arena, because each arena keeps the address space of its largest query, which counts against
/// `ulimit -d`. To limit contention, that arena has four locks for each small size class. Thread caches
/// are kept small and huge pages are off, since both would hold memory too.
// SAFETY: jemalloc defines this symbol weakly, as a pointer to a C string, for a program to replace.
#[unsafe(export_name = "_rjem_malloc_conf")]
static JEMALLOC_OPTIONS: &u8 =
    &c"background_thread:true,max_background_threads:1,dirty_decay_ms:1000,\
    narenas:1,bin_shards:1-14336:4,tcache_max:1024,tcache_ncached_max:1-1024:20,thp:never"
        .to_bytes_with_nul()[0];

fn main() -> std::process::ExitCode {
    glance::daemon_main()
}
