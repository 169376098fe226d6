//! The one place where a checksum or a signature that guards a parser is accepted or refused.
//!
//! A fuzzer cannot make checksums, so the fuzz targets need a way past them. That way is compiled
//! only under `--cfg fuzzing`, where the library exports nothing that starts a node and neither
//! program compiles, and into the unit tests, which replay what fuzzing has found. No Cargo feature
//! turns it on.
//!
//! This file uses only `std`, so that `tests/tools/builds.rs` can compile it alone.

/// Takes whether a checksum or a signature matches, and returns whether to accept the data.
pub fn accept_if_valid(matches: bool) -> bool {
    #[cfg(any(test, fuzzing))]
    let matches = matches || skipping::IS_SKIPPING.get();
    matches
}

#[cfg(any(test, fuzzing))]
pub mod skipping {
    use std::cell::Cell;

    thread_local! {
        pub static IS_SKIPPING: Cell<bool> = const { Cell::new(false) };
    }

    /// Until this is dropped, the thread that made it accepts every checksum and signature.
    pub struct SkipChecks(());

    impl SkipChecks {
        pub fn on_this_thread() -> Self {
            IS_SKIPPING.set(true);
            Self(())
        }
    }

    impl Drop for SkipChecks {
        fn drop(&mut self) {
            IS_SKIPPING.set(false);
        }
    }
}
