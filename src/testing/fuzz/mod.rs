//! Targets for `cargo fuzz`: what Glance parses itself from users, disks and peers, and what it then does with it.
//!
//! Checksums and signatures are waved through, since a fuzzer cannot make them. That takes
//! `--cfg fuzzing`, which `cargo fuzz` sets: see `crate::base::integrity`.

mod fronts;
mod salvage;
mod stored;
#[cfg(test)]
mod tests;
mod text;
mod wire;

use std::path::Path;

pub struct FuzzTarget {
    name: &'static str,
    /// Says whether the input was accepted.
    accepts: fn(&[u8]) -> bool,
    /// Inputs that are accepted.
    seeds: fn() -> Vec<Vec<u8>>,
}

pub static TARGETS: [FuzzTarget; 9] = [
    FuzzTarget { name: "patterns", accepts: text::patterns, seeds: text::pattern_seeds },
    FuzzTarget { name: "units", accepts: text::units, seeds: text::unit_seeds },
    FuzzTarget { name: "sql", accepts: text::sql, seeds: text::sql_seeds },
    FuzzTarget { name: "tokens", accepts: text::tokens, seeds: text::token_seeds },
    FuzzTarget { name: "exports", accepts: text::exports, seeds: text::export_seeds },
    FuzzTarget { name: "fronts", accepts: fronts::parse_input, seeds: fronts::seeds },
    FuzzTarget { name: "wire", accepts: wire::messages, seeds: wire::message_seeds },
    FuzzTarget { name: "summaries", accepts: wire::summaries, seeds: wire::summary_seeds },
    FuzzTarget { name: "stored", accepts: stored::open_file, seeds: stored::seeds },
];

impl FuzzTarget {
    pub fn named(name: &str) -> &'static Self {
        TARGETS.iter().find(|it| it.name == name).expect("there is such a target")
    }

    pub fn run(&self, input: &[u8]) -> bool {
        #[cfg(any(test, fuzzing))]
        let _guard = crate::base::integrity::skipping::SkipChecks::on_this_thread();
        (self.accepts)(input)
    }

    /// Writes its seeds into its corpus.
    pub fn sow(&self, corpora: &Path) {
        let dir = corpora.join(self.name);
        std::fs::create_dir_all(&dir).expect("it can be written");
        for (at, seed) in (self.seeds)().into_iter().enumerate() {
            std::fs::write(dir.join(format!("seed-{at}")), seed).expect("it can be written");
        }
    }
}
