//! Every target is this file, and runs the one of `src/testing/fuzz` that has its name.

#![no_main]

use glance::testing::fuzz::FuzzTarget;

const NAME: &str = env!("CARGO_BIN_NAME");

libfuzzer_sys::fuzz_target!(
    init: FuzzTarget::named(NAME).write_seeds(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
    |input: &[u8]| {
        FuzzTarget::named(NAME).run(input);
    }
);
