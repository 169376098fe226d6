//! The node.

#[cfg(fuzzing)]
compile_error!("`--cfg fuzzing` lets checksums be skipped; take it out of RUSTFLAGS to build this");

/// glibc's allocator puts small, lasting things into the holes that blocks leave, and so creeps up
/// in a process that runs for long. jemalloc keeps sizes apart.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Freed pages go back to the system within a second, even if the node then idles. An arena keeps
/// the address space of its largest query, which counts against `ulimit -d`, so there is one, with
/// four locks for each small size. Threads' caches and huge pages would hold memory too.
// SAFETY: jemalloc defines this symbol weakly, as a pointer to a C string, for a program to replace.
#[unsafe(export_name = "_rjem_malloc_conf")]
static SETTINGS: &u8 = &c"background_thread:true,max_background_threads:1,dirty_decay_ms:1000,\
    narenas:1,bin_shards:1-14336:4,tcache_max:1024,tcache_ncached_max:1-1024:20,thp:never"
    .to_bytes_with_nul()[0];

fn main() -> std::process::ExitCode {
    glance::daemon_main()
}
