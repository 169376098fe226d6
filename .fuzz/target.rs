//! Every target is this file, and runs the one of `src/testing/fuzz` that has its name.

#![no_main]

use glance::testing::fuzz::Target;

const NAME: &str = env!("CARGO_BIN_NAME");

libfuzzer_sys::fuzz_target!(
    init: Target::named(NAME).sow(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
    |input: &[u8]| {
        Target::named(NAME).run(input);
    }
);
