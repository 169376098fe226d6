//! The targets for `cargo fuzz`. Each feeds arbitrary bytes to a parser of input from users, disks or
//! peers, and then uses whatever was parsed.
//!
//! Checksums and signatures are not verified while a target runs, since a fuzzer cannot produce valid
//! ones. This needs `--cfg fuzzing`, which `cargo fuzz` sets: see `crate::base::integrity`.

mod file_system_identities;
mod frontend;
mod salvage;
mod sample_queries;
mod stored;
#[cfg(test)]
mod tests;
mod text;
mod wire;

use std::path::Path;

use crate::engine::processes;

/// One kind of input that can be fuzzed.
pub struct FuzzTarget {
    name: &'static str,
    /// Parses and uses an input, and returns whether it was valid.
    accepts: fn(&[u8]) -> bool,
    /// Returns valid inputs for the fuzzer to start from.
    seeds: fn() -> Vec<Vec<u8>>,
}

pub static TARGETS: [FuzzTarget; 12] = [
    FuzzTarget { name: "patterns", accepts: text::fuzz_patterns, seeds: text::pattern_seeds },
    FuzzTarget {
        name: "lists",
        accepts: frontend::fuzz_pattern_file,
        seeds: frontend::pattern_file_seeds,
    },
    FuzzTarget { name: "units", accepts: text::fuzz_units, seeds: text::unit_seeds },
    FuzzTarget { name: "sql", accepts: text::fuzz_sql, seeds: text::sql_seeds },
    FuzzTarget { name: "tokens", accepts: text::fuzz_tokens, seeds: text::token_seeds },
    FuzzTarget { name: "exports", accepts: text::fuzz_nfs_exports, seeds: text::nfs_export_seeds },
    FuzzTarget {
        name: "fronts",
        accepts: frontend::fuzz_http_s3_and_config,
        seeds: frontend::seeds,
    },
    FuzzTarget { name: "wire", accepts: wire::fuzz_messages, seeds: wire::message_seeds },
    FuzzTarget { name: "summaries", accepts: wire::fuzz_summaries, seeds: wire::summary_seeds },
    FuzzTarget { name: "stored", accepts: stored::fuzz_stored_file, seeds: stored::seeds },
    FuzzTarget {
        name: "identities",
        accepts: file_system_identities::fuzz_identities,
        seeds: file_system_identities::seeds,
    },
    FuzzTarget {
        name: "proc",
        accepts: processes::fuzz::fuzz_proc_text,
        seeds: processes::fuzz::proc_text_seeds,
    },
];

impl FuzzTarget {
    pub fn named(name: &str) -> &'static Self {
        TARGETS.iter().find(|target| target.name == name).expect("there is such a target")
    }

    /// Runs the target on one input without verifying checksums, and returns whether the input was valid.
    pub fn run(&self, input: &[u8]) -> bool {
        #[cfg(any(test, fuzzing))]
        let _guard = crate::base::integrity::skipping::SkipChecks::on_this_thread();
        (self.accepts)(input)
    }

    /// Writes the target's seed inputs into its subdirectory of `corpus_root`.
    pub fn write_seeds(&self, corpus_root: &Path) {
        let dir = corpus_root.join(self.name);
        std::fs::create_dir_all(&dir).expect("the corpus is writable");
        for (index, seed) in (self.seeds)().into_iter().enumerate() {
            std::fs::write(dir.join(format!("seed-{index}")), seed)
                .expect("the corpus is writable");
        }
    }
}
